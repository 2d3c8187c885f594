import jax
import numpy as np
import pytest

from syncdiff_jax import InputError, Mesh, Objective, load_mesh, pair_losses, save_mesh
from syncdiff_jax.core.pair import Term
from syncdiff_jax.data.dataset import Entry, Split
from syncdiff_jax.data.extras import with_extras
from syncdiff_jax.data.padding import build_shape
from syncdiff_jax.data.preparing import Preparation, prepare_entries
from syncdiff_jax.data.splits import find_split
from syncdiff_jax.extensions.augmented_shapes import origins_of, with_builds, with_parts, with_variants
from syncdiff_jax.extensions.supervision import origin
from syncdiff_jax.geometry.memory import Memory
from syncdiff_jax.geometry.operators import compute_operators
from syncdiff_jax.geometry.topology import boundary_count, edge_lengths, face_components
from syncdiff_jax.training.data_sets import Data
from tests.support import K, assert_trees_close, handle_count, operators, smooth_features


@pytest.fixture(scope="module")
def split(small_figures):
    return find_split("folder", str(small_figures), "train")


def data_of(split, k=K):
    return Data(split, prepare_entries(split.entries, Preparation(k), Memory(1)))


def test_parts_are_bent_pieces_that_know_their_origins(split):
    extended = with_parts(data_of(split, K), 3).split
    parts = [entry.generated for entry in extended.entries if entry.generated]
    assert extended.truth is None
    assert extended.pairs[: len(split.pairs)].tolist() == split.pairs.tolist()
    added, bends = extended.pairs[len(split.pairs) :], []
    assert len(added) == len(parts) == 3 * len(split.entries)
    for x, y in added:
        whole, part = compute_operators(load_mesh(split.entries[x].path), 2), extended.entries[y].generated
        gaps = np.linalg.norm(part.origins[:, None] - whole.vertices[None], axis=2).min(axis=1)
        assert gaps.max() < 1e-5
        assert len(part.origins) < len(whole.vertices)
        assert face_components(part.mesh.faces).max() == 0
        edges = part.mesh.edges()
        stretch = edge_lengths(part.mesh.vertices, edges) / edge_lengths(part.origins, edges)
        assert np.median(abs(stretch - 1)) < 0.15
        bends.append((part.mesh.vertices - part.origins).std(axis=0).max())
    assert max(bends) > 0.03


def test_parts_are_the_same_each_time(split):
    first, second = (with_parts(data_of(split, K), 1).split.entries[len(split.entries) :] for _ in range(2))
    for one, other in zip(first, second, strict=True):
        np.testing.assert_array_equal(one.generated.mesh.vertices, other.generated.mesh.vertices)


def test_a_mesh_too_coarse_for_parts_is_named(split):
    with pytest.raises(InputError, match=r"figure_000\.off: too coarse"):
        with_parts(data_of(split, 400), 1)


def test_the_origin_loss_wants_the_true_map_and_ignores_padding_and_other_shapes():
    ops, features = operators(0), np.asarray(smooth_features(operators(0)))
    alone = Objective(
        bijectivity=0.0,
        orthogonality=0.0,
        coupling=0.0,
        diffusion=0.0,
        losses=(("origin", Term(1.0, origin)),),
    )

    @jax.jit
    def loss(shape, on_y):
        def padded(values):
            return jax.numpy.pad(values, ((0, len(shape.weight) - len(values)), (0, 0)), constant_values=1)

        (value,) = pair_losses(
            jax.random.key(0), shape, shape, padded(features), padded(on_y), alone
        ).values()
        return value

    known = build_shape(ops, ops.vertices)._replace(extras={"origins": ops.vertices})
    assert loss(known, features) < 0.3 * loss(known, features[::-1])
    with_padding = build_shape(ops, ops.vertices, size=400)
    with_padding = with_padding._replace(extras={"origins": with_padding.vertices})
    assert_trees_close(loss(with_padding, features), loss(known, features), 1e-4)
    value, gradient = jax.value_and_grad(loss, 1)(
        known._replace(extras={"origins": np.nan * ops.vertices}), features
    )
    assert value == 0 and not gradient.any()


def test_variants_differ_in_build_meshing_and_topology_and_know_their_origins(split):
    extended, topologies = with_variants(data_of(split), 6).split, set()
    for x, y in extended.pairs[len(split.pairs) :]:
        original, variant = (
            compute_operators(load_mesh(split.entries[x].path), 2),
            extended.entries[y].generated,
        )
        mesh, edges = variant.mesh, variant.mesh.edges()
        assert np.linalg.norm(variant.origins[:, None] - original.vertices, axis=2).min(axis=1).max() < 1e-5
        assert len(mesh.vertices) < len(original.vertices)
        before, after = (edge_lengths(points, edges) for points in (variant.origins, mesh.vertices))
        assert 0.01 < np.median(np.abs(before / after - 1)) < 0.35
        topologies.add(len(mesh.vertices) - len(edges) + len(mesh.faces))
    assert 2 in topologies and len(topologies) > 1


def test_variants_on_a_template_are_paired_with_those_of_other_shapes(split):
    extended = with_variants(data_of(split), 3, across=True).split
    added = [[extended.entries[index] for index in pair] for pair in extended.pairs[len(split.pairs) :]]
    np.testing.assert_array_equal(extended.pairs[: len(split.pairs)], split.pairs)
    assert any(x.generated and y.generated and x.path != y.path for x, y in added)


@pytest.mark.parametrize("cut", [False, True])
def test_builds_change_the_proportions_and_keep_the_whole_shapes_scale(cut, split):
    extended = with_builds(data_of(split, 20), 5, cut=cut).split
    assert set(extended.pairs.ravel()) == set(range(4, 24))
    assert extended.truth is None
    for build in (entry.generated for entry in extended.entries[4:]):
        area, edges = build.mesh.face_areas().sum(), build.mesh.edges()
        assert 0.03 < area < 0.95 if cut else area == pytest.approx(1)
        before, after = (edge_lengths(points, edges) for points in (build.origins, build.mesh.vertices))
        assert 0.03 < np.median(np.abs(np.log(before / after))) < 1


def test_cropped_builds_have_unit_area_and_are_open_or_closed_without_a_handle(split):
    builds = [
        entry.generated
        for entry in with_builds(data_of(split, 20), 8, crop=True).split.entries
        if entry.generated
    ]
    assert {boundary_count(build.mesh.faces) > 0 for build in builds} == {False, True}
    for build in builds:
        assert build.mesh.face_areas().sum() == pytest.approx(1)
        assert len(build.origins) == len(build.mesh.vertices) and handle_count(build.mesh.faces) == 0


def test_a_mesh_too_coarse_for_builds_is_named(split):
    with pytest.raises(InputError, match=r"\.off: too coarse"):
        with_builds(data_of(split, 400), 1)


def test_origins_lie_on_the_repaired_mesh_and_a_part_inherits_its_extras(split, tmp_path):
    mesh = load_mesh(split.entries[0].path)
    # Stray vertices, which repair drops, move the file's centre.
    save_mesh(tmp_path / "a.off", Mesh(np.vstack([mesh.vertices, np.full((100, 3), 3.0)]), mesh.faces))
    data = data_of(Split((Entry("a", tmp_path / "a.off", repair=True),), np.array([(0, 0)])))
    shapes = with_extras(
        data.split.entries, data.shapes, {"vertex": lambda _, mesh: np.arange(len(mesh.vertices))}
    )
    whole, part = with_parts(Data(data.split, shapes), 1).shapes
    named = whole.from_file[part.extras["vertex"](np.arange(part.size))]
    np.testing.assert_allclose(origins_of(part), whole.operators.vertices[named], atol=1e-5)
