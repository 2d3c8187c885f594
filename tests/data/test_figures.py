from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import trimesh
from scipy import sparse
from scipy.sparse import csgraph

from syncdiff_jax.data.dataset import check_truth
from syncdiff_jax.data.figures import cut, demo, make_figure, punch_holes, write_demo
from syncdiff_jax.data.layouts import load_split
from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.load import load_mesh
from syncdiff_jax.geometry.mesh import Mesh


def as_trimesh(mesh):
    return trimesh.Trimesh(mesh.vertices, mesh.faces, process=False)


def template_distances(figure, points=80):
    """Distances along edges between the first template points, at unit area."""
    mesh, sources = as_trimesh(figure.mesh), figure.template_to_vertex[:points]
    graph = sparse.csr_matrix(
        (mesh.edges_unique_length, mesh.edges_unique.T), shape=(len(mesh.vertices),) * 2
    )
    return csgraph.dijkstra(graph, directed=False, indices=sources)[:, sources] / np.sqrt(mesh.area)


@pytest.mark.parametrize("merged_limbs", [False, True])
@pytest.mark.parametrize(("seed", "count"), [(0, 200), (1, 300), (2, 700), (3, 1500), (4, 5000), (5, 12000)])
def test_figure_is_a_well_shaped_closed_surface(seed, count, merged_limbs):
    figure = make_figure(seed, count, merged_limbs=merged_limbs)
    mesh = as_trimesh(figure.mesh)
    assert len(mesh.vertices) == pytest.approx(count, rel=0.03)
    assert mesh.is_volume  # Watertight and wound outward.
    assert (mesh.body_count, mesh.euler_number) == (1, 0 if merged_limbs else 2)
    assert np.percentile(np.degrees(mesh.face_angles.min(axis=1)), 5) > 20
    assert figure.template_to_vertex.shape == (5000,)
    assert 0 <= figure.template_to_vertex.min() <= figure.template_to_vertex.max() < len(mesh.vertices)


def test_the_seed_decides_everything():
    first, again, other = make_figure(0, 400), make_figure(0, 400), make_figure(1, 400)
    np.testing.assert_array_equal(first.mesh.vertices, again.mesh.vertices)
    np.testing.assert_array_equal(first.mesh.faces, again.mesh.faces)
    assert np.mean(first.template_to_vertex == other.template_to_vertex) < 0.05
    degrees = [np.sort(np.bincount(figure.mesh.faces.ravel())) for figure in (first, other)]
    assert not np.array_equal(*degrees)


def test_template_points_land_in_the_same_place_at_any_resolution():
    coarse, fine = (make_figure(7, count) for count in (1500, 5000))
    offsets = coarse.mesh.vertices[coarse.template_to_vertex] - fine.mesh.vertices[fine.template_to_vertex]
    assert np.linalg.norm(offsets, axis=1).max() < 0.06


def test_poses_differ_but_are_nearly_isometric():
    a, b = make_figure(0), make_figure(1)
    moved = a.mesh.vertices[a.template_to_vertex] - b.mesh.vertices[b.template_to_vertex]
    assert np.linalg.norm(moved, axis=1).max() > 0.3
    assert np.abs(template_distances(a) - template_distances(b)).mean() < 0.05 * template_distances(a).mean()


def test_merged_limbs_make_a_shortcut_and_keep_the_truth():
    plain, merged = (template_distances(make_figure(0, merged_limbs=flag), 300) for flag in (False, True))
    assert (plain - merged).max() > 0.5
    assert np.median(np.abs(plain - merged)) < 0.03


@pytest.mark.parametrize(("seed", "count"), [(0, 50), (-1, 300)])
def test_impossible_figures_are_refused(seed, count):
    with pytest.raises(InputError):
        make_figure(seed, count)


@pytest.mark.parametrize("damage", [cut, punch_holes])
@pytest.mark.parametrize("count", [300, 1500])
def test_partial_shape_is_one_piece_of_the_original(damage, count):
    full = make_figure(2, count).mesh
    for seed in range(5):
        partial, original = damage(full, seed)
        np.testing.assert_array_equal(partial.vertices, full.vertices[original])
        assert set(map(tuple, original[partial.faces])) < set(map(tuple, full.faces))
        assert as_trimesh(partial).body_count == 1
        assert 0.5 <= partial.face_areas().sum() / full.face_areas().sum() < 0.95


@pytest.mark.parametrize("damage", [cut, punch_holes])
def test_a_point_cloud_has_no_partial_shape(damage):
    with pytest.raises(InputError, match="one piece"):
        damage(Mesh(np.eye(3), np.empty((0, 3), dtype=int)), 0)


def test_demo_is_written_once_by_concurrent_writers(tmp_path, monkeypatch):
    seeds = []
    monkeypatch.setattr(
        demo, "make_figure", lambda seed, count: seeds.append(seed) or make_figure(seed, count)
    )
    root = tmp_path / "cache" / "demo"
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda _: write_demo(root, train=3, test=2, vertices=300), range(3)))
    assert seeds == [0, 1, 2, 3, 4]
    train, test = (load_split("folder", root, part) for part in ("train", "test"))
    assert (len(train.pairs), len(test.pairs), test.note) == (9, 4, None)
    check_truth(test, [len(load_mesh(entry.path).vertices) for entry in test.entries])
    np.testing.assert_array_equal(test.truth(1).y, make_figure(4, 300).template_to_vertex)


def test_interrupted_demo_leaves_no_folder_and_is_redone(tmp_path, monkeypatch):
    def interrupt(path, text):
        raise KeyboardInterrupt

    root = tmp_path / "demo"
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(demo, "write_text", interrupt)
        write_demo(root, train=2, test=2, vertices=300)
    assert not root.exists()

    left_by_a_killed_writer = tmp_path / ".demo.partial" / "off" / "figure_009.off"
    left_by_a_killed_writer.parent.mkdir(parents=True)
    left_by_a_killed_writer.touch()
    root.mkdir()
    write_demo(root, train=2, test=2, vertices=300)
    assert len(list((root / "off").iterdir())) == 4


def test_demo_leaves_other_files_alone(tmp_path):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "scan.obj").touch()
    with pytest.raises(InputError, match="does not hold the demo"):
        write_demo(tmp_path / "mine", train=2, test=2, vertices=300)
    assert [path.name for path in (tmp_path / "mine").iterdir()] == ["scan.obj"]
