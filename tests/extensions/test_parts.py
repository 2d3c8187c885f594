import jax
import numpy as np
import pytest

from syncdiff_jax import InputError, Objective, load_mesh, pair_losses
from syncdiff_jax.data.padding import build_shape
from syncdiff_jax.data.splits import find_split
from syncdiff_jax.extensions.parts import with_parts
from syncdiff_jax.geometry.operators import compute_operators
from syncdiff_jax.geometry.topology import edge_lengths, face_components
from tests.support import K, assert_trees_close, operators, smooth_features


@pytest.fixture(scope="module")
def split(small_figures):
    return find_split("folder", str(small_figures), "train")


def test_parts_are_bent_pieces_that_know_their_origins(split):
    extended = with_parts(split, 3, K)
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
    first, second = (with_parts(split, 1, K).entries[len(split.entries) :] for _ in range(2))
    for one, other in zip(first, second, strict=True):
        np.testing.assert_array_equal(one.generated.mesh.vertices, other.generated.mesh.vertices)


def test_a_mesh_too_coarse_for_parts_is_named(split):
    with pytest.raises(InputError, match=r"figure_000\.off: too coarse"):
        with_parts(split, 1, 400)


def test_the_origin_loss_wants_the_true_map_and_ignores_padding_and_other_shapes():
    ops, features = operators(0), np.asarray(smooth_features(operators(0)))
    alone = Objective(bijectivity=0.0, orthogonality=0.0, coupling=0.0, diffusion=0.0, origin=1.0)

    @jax.jit
    def loss(shape, on_y):
        def padded(values):
            return jax.numpy.pad(values, ((0, len(shape.weight) - len(values)), (0, 0)), constant_values=1)

        (value,) = pair_losses(
            jax.random.key(0), shape, shape, padded(features), padded(on_y), alone
        ).values()
        return value

    known = build_shape(ops, ops.vertices, origins=ops.vertices)
    assert loss(known, features) < 0.3 * loss(known, features[::-1])
    with_padding = build_shape(ops, ops.vertices, size=400, origins=ops.vertices)
    assert_trees_close(loss(with_padding, features), loss(known, features), 1e-4)
    value, gradient = jax.value_and_grad(loss, 1)(known._replace(origins=np.nan * ops.vertices), features)
    assert value == 0 and not gradient.any()
