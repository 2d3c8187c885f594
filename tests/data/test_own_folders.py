"""Researchers' own data sets, in the conventions and folders in which they really come."""

import numpy as np
import pytest
import scipy.io

from syncdiff_jax.data.dataset import Entry, Split, all_pairs, check_truth
from syncdiff_jax.data.figures.bone import make_bone
from syncdiff_jax.data.layouts import load_split
from syncdiff_jax.errors import InputError
from syncdiff_jax.evaluation.map_files import read_maps
from syncdiff_jax.geometry.memory import Memory
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.prepared import Spectrum, prepare
from syncdiff_jax.geometry.save import save_mesh
from syncdiff_jax.geometry.surface import untouched_surface
from syncdiff_jax.io.landmarks.kinds import read_landmarks

COUNT = 162
# Each mesh's vertex for each point of the template.
OWN = {name: np.random.default_rng(seed).permutation(COUNT) for seed, name in enumerate("ab")}
A_TO_B = OWN["b"][np.argsort(OWN["a"])]
# None is a mesh's first or last vertex, so the range of the indices shows nothing.
POINTS = np.flatnonzero((OWN["a"] % (COUNT - 1) > 0) & (OWN["b"] % (COUNT - 1) > 0))[:20]


def bone(name):
    mesh = make_bone(ord(name), subdivisions=2)
    return Mesh(mesh.vertices[np.argsort(OWN[name])], OWN[name][mesh.faces])


MESHES = {name: bone(name) for name in OWN}


def write(path, rows):
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savetxt(path, rows, "%.8g")


@pytest.fixture
def root(tmp_path):
    for name, mesh in MESHES.items():
        save_mesh(tmp_path / f"{name}.off", mesh)
    return tmp_path


def truth_of(root, **keys):
    split = load_split("folder", root, "test", **keys)
    check_truth(split, [COUNT] * len(split.entries))
    return split.truth(split.pairs.tolist().index([1, 0]))


def assert_right(truth, count):
    assert len(truth.x) == count
    np.testing.assert_array_equal(A_TO_B[truth.y], truth.x)


def barycentric(name, vertices):
    faces, corners = np.divmod([np.argmax(MESHES[name].faces == vertex) for vertex in vertices], 3)
    return faces, 0.1 + 0.7 * np.eye(3)[corners]


FOR_A_MESH = {
    "sparse": lambda name, base: OWN[name][POINTS] + base,
    "dense": lambda name, base: OWN[name] + base,
    "inverse": lambda name, base: np.argsort(OWN[name]) + base,
    "numbered": lambda name, base: np.c_[POINTS, OWN[name][POINTS] + base][:: 1 if name == "a" else -1],
    "coordinates": lambda name, base: np.c_[(at := OWN[name][POINTS[:2]]) + base, MESHES[name].vertices[at]],
    "barycentric": lambda name, base: np.c_[(at := barycentric(name, OWN[name][POINTS]))[0] + base, at[1]],
}
FOR_A_PAIR = {
    "dense": A_TO_B,
    "inverse": np.argsort(A_TO_B),
    "sparse": np.c_[OWN["a"], OWN["b"]][POINTS],
    "swapped": np.c_[OWN["b"], OWN["a"]][POINTS],
}


@pytest.mark.parametrize("base", [0, 1])
@pytest.mark.parametrize("form", FOR_A_MESH)
def test_the_files_show_how_each_meshs_truth_is_meant(root, form, base, caplog):
    for name in OWN:
        write(root / "corres" / f"{name}.vts", rows := FOR_A_MESH[form](name, base))
    assert_right(truth_of(root), len(rows))
    assert ("is read" in caplog.text) == (form == "inverse" or base == 0)


@pytest.mark.parametrize("base", [0, 1])
@pytest.mark.parametrize("form", FOR_A_PAIR)
def test_the_files_show_how_a_pairs_truth_is_meant(root, form, base):
    write(root / "corres" / "a_b.map", FOR_A_PAIR[form] + base)
    assert_right(truth_of(root), len(FOR_A_PAIR[form]))
    assert [len(load_split("folder", root, part).pairs) for part in ("train", "test")] == [4, 1]


def test_shrec20s_markers_are_paired_by_their_numbers(root):
    (root / "lores_gts").mkdir()
    for name, points in (("a", POINTS[2:]), ("b", POINTS[:-3])):
        scipy.io.savemat(
            root / "lores_gts" / f"{name}.mat", {"points": points, "verts": OWN[name][points] + 1}
        )
    assert_right(truth_of(root), 15)


@pytest.mark.parametrize(
    "rows", [POINTS[:2], np.random.default_rng(5).permutation(POINTS)], ids=["few", "noise"]
)
def test_what_the_files_cannot_settle_is_refused_with_its_key(root, rows):
    write(root / "corres" / "a.vts", OWN["a"][POINTS[: len(rows)]])
    write(root / "corres" / "b.vts", OWN["b"][rows])
    with pytest.raises(InputError, match=r"corres: .*data\.index_base=0 or 1"):
        truth_of(root)
    np.testing.assert_array_equal(truth_of(root, index_base="0").x, OWN["b"][rows])


@pytest.mark.parametrize(
    ("first", "cause"),
    [([0], "line 1: holds the index 0"), ([999], "line 1: holds the index 999"), ([], "has 19 lines")],
)
def test_one_faulty_line_does_not_change_the_reading(root, first, cause):
    write(root / "corres" / "a.vts", [*first, *OWN["a"][POINTS[1:]] + 1])
    write(root / "corres" / "b.vts", OWN["b"][POINTS] + 1)
    with pytest.raises(InputError, match=f"a.vts: {cause}"):
        truth_of(root)


def test_the_identity_is_the_truth_only_on_request(root):
    assert load_split("folder", root, "test").truth is None
    assert truth_of(root, truth="identity").y.tolist() == list(range(COUNT))
    with pytest.raises(InputError, match="identity cannot be"):
        check_truth(load_split("folder", root, "test", "identity"), [COUNT, 12])


def test_truth_files_that_are_passed_over_are_named(root, caplog):
    for name in ("a.vts", "b.vts", "a.sym.vts", "c.vts", "a_b.map"):
        write(root / "corres" / name, OWN.get(name[0], OWN["a"]) + 1)
    assert_right(truth_of(root), COUNT)
    assert "not used as ground truth: corres/a.sym.vts, corres/c.vts, corres/a_b.map" in caplog.text


@pytest.mark.parametrize(
    ("mesh", "truth"),
    [
        ("{}.off", "correspondences/{}.vts"),
        ("OFF/{}.off", "Corres/{}.VTS"),
        ("set/shapes/{}.off", "set/ground truth/{}.txt"),
        ("set/registrations/{}.off", "set/registrations/{}.vts"),
        ("{0}/scan.off", "{0}/scan.vts"),
    ],
)
def test_folders_are_read_as_they_were_downloaded(tmp_path, mesh, truth):
    for name in OWN:
        save_mesh(tmp_path / mesh.format(name), MESHES[name])
        write(tmp_path / truth.format(name), OWN[name] + 1)
    assert_right(truth_of(tmp_path), COUNT)


@pytest.mark.parametrize("place", ["off/{}", "{}/off", "all/{}"])
def test_subfolders_are_classes(tmp_path, place):
    for kind, count in (("cat", 20), ("dog", 18)):
        for name in OWN:
            save_mesh(tmp_path / place.format(kind) / f"{name}.off", MESHES[name])
            write(tmp_path / "corres" / kind / f"{name}.vts", OWN[name][POINTS[:count]] + 1)
    split = load_split("folder", tmp_path, "train")
    assert [entry.name for entry in split.entries] == ["cat/a", "cat/b", "dog/a", "dog/b"]
    assert split.pairs.tolist() == [*all_pairs(2).tolist(), *(2 + all_pairs(2)).tolist()]
    assert_right(split.truth(6), 18)


def test_one_list_serves_all_meshes_of_one_topology(root):
    for name in OWN:
        write(root / "corres" / f"{name}.vts", np.arange(1, COUNT + 1))
    assert truth_of(root).x.tolist() == truth_of(root).y.tolist() == list(range(COUNT))


def test_subfolders_may_be_the_splits(tmp_path):
    for name in ("train/a", "train/b", "Test/c", "Test/d"):
        save_mesh(tmp_path / f"{name}.off", MESHES["a"])
    split = load_split("folder", tmp_path, "test")
    assert ([entry.path.stem for entry in split.entries], len(split.pairs), split.note) == (
        ["c", "d"],
        4,
        None,
    )


@pytest.mark.parametrize("base", [0, 1])
def test_coordinates_show_where_a_list_of_landmarks_counts_from(tmp_path, base):
    write(tmp_path / "a.vts", FOR_A_MESH["coordinates"]("a", base))
    found = read_landmarks(tmp_path / "a.vts", MESHES["a"].vertices)
    np.testing.assert_array_equal(found.vertices, OWN["a"][POINTS[:2]])


def test_maps_may_count_from_one(root):
    shapes = [prepare(name, untouched_surface(mesh), Spectrum(), Memory(0)) for name, mesh in MESHES.items()]
    split = Split(tuple(Entry(name, root / f"{name}.off") for name in OWN), np.array([[1, 0]]))
    inner = A_TO_B.clip(1, COUNT - 2)
    noise = np.random.default_rng(0).permutation(inner)
    for written, expected in ((A_TO_B, A_TO_B), (A_TO_B + 1, A_TO_B), (inner + 1, inner), (inner, inner)):
        write(root / "map.txt", written)
        np.testing.assert_array_equal(read_maps([root / "map.txt"], split, shapes)[0].y_to_x, expected)
    write(root / "map.txt", noise)
    np.testing.assert_array_equal(read_maps([root / "map.txt"], split, shapes, "1")[0].y_to_x, noise - 1)
    write(root / "map.txt", [COUNT, *inner[1:]])
    with pytest.raises(InputError, match=f"map.txt: line 1: {COUNT} is no vertex of b"):
        read_maps([root / "map.txt"], split, shapes)
