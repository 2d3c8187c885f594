import os
from pathlib import Path

import numpy as np
import pytest
import trimesh
from scipy.spatial.transform import Rotation

from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.load import as_mesh, load_mesh
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.repair.cleaning import repair

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
BALL = as_mesh(trimesh.creation.icosphere(2), "ball")
V, F = BALL.vertices, BALL.faces
N = len(V)
PLACEMENTS = [(1, 0), (1e-6, 0), (1e6, 0), (1, 1e6), (1e-6, 1)]


def place(vertices, scale, offset):
    return Rotation.from_rotvec([1, 2, 3]).apply(vertices) * scale + offset


def joined(*parts):
    offsets = np.cumsum([0] + [len(vertices) for vertices, _ in parts])
    faces = [np.add(part[1], offset) for part, offset in zip(parts, offsets, strict=False)]
    return Mesh(np.concatenate([vertices for vertices, _ in parts]), np.concatenate(faces))


def assert_closed_and_outward(mesh):
    shape = trimesh.Trimesh(mesh.vertices - mesh.vertices.mean(axis=0), mesh.faces, process=False)
    assert shape.is_watertight
    assert shape.is_winding_consistent
    assert shape.volume > 0


def spoiled(kind):
    random = np.random.default_rng(0)
    soup = np.arange(F.size).reshape(-1, 3)
    return {
        "unreferenced": (np.r_[[[1e200, 0, 0]], V, [[0, 0, 0]]], F + 1),
        "soup": (V[F.ravel()], soup),
        "rounded soup": (V[F.ravel()] * (1 + 1e-7 * random.normal(size=(F.size, 3))), soup),
        "seam": (np.r_[V, V], np.where(V[F[:, :1], 0] > 0, F + N, F)),
        "two-sided": (np.r_[V, V], random.permutation(np.r_[F, F[:, ::-1] + N])),
        "repeated": (V, np.r_[F, F[:9], F[:9, ::-1], [[0, 0, 1], [2, 2, 2]]]),
        "mixed": (V, np.where(random.random((len(F), 1)) < 0.6, F[:, ::-1], F)),
        "inside out": (V, F[:, ::-1]),
        "stray": (np.r_[V, V * 0.05 + 1000], np.r_[F, F + N]),
        "hanging sliver": (np.r_[V, [V[F[0, :2]].mean(axis=0)]], np.r_[F, [[*F[0, :2], N]]]),
    }[kind]


@pytest.mark.parametrize(
    "kind",
    "unreferenced,soup,rounded soup,seam,two-sided,repeated,mixed,inside out,stray,hanging sliver".split(","),  # noqa: SIM905
)
def test_the_surface_comes_back_in_any_unit_and_place(kind):
    vertices, faces = spoiled(kind)
    for scale, offset in PLACEMENTS:
        mesh = Mesh(place(vertices, scale, offset), faces)
        result = repair(mesh, kind)
        assert (len(result.mesh.vertices), len(result.mesh.faces)) == (N, len(F))
        assert_closed_and_outward(result.mesh)
        assert result.summary
        np.testing.assert_array_equal(mesh.vertices[result.to_file], result.mesh.vertices)
        np.testing.assert_array_equal(result.from_file[result.to_file], np.arange(N))
        on_ball = np.abs(np.linalg.norm(vertices.clip(-9, 9), axis=1) - 1) < 1e-4
        reached = vertices[result.to_file[result.from_file]]
        np.testing.assert_allclose(reached[on_ball], vertices[on_ball], atol=1e-5)


def test_a_clean_mesh_is_untouched():
    result = repair(BALL, "ball")
    np.testing.assert_array_equal(result.mesh.vertices, V)
    np.testing.assert_array_equal(result.mesh.faces, F)
    assert result.summary == ""


def test_a_far_vertex_gets_the_nearest_kept_one():
    result = repair(Mesh(np.r_[V, V[[7]] * 1e30], F), "ball")
    assert result.from_file[-1] == 7
    assert result.summary == "dropped 1 unreferenced vertex"


@pytest.mark.parametrize("fault", [np.nan, np.inf])
def test_vertices_without_a_place_go_with_their_faces(fault):
    vertices = np.r_[[[fault] * 3], V]
    vertices[51, 1] = fault
    result = repair(Mesh(vertices, F + 1), "ball")
    assert result.summary == "dropped 2 NaN or infinite vertices and their 6 faces"
    np.testing.assert_array_equal(result.to_file[result.mesh.faces], F[(F != 50).all(axis=1)] + 1)
    np.testing.assert_array_equal(result.mesh.vertices, vertices[result.to_file])
    np.testing.assert_array_equal(result.from_file[result.to_file], np.arange(N - 1))
    assert result.to_file[result.from_file[51]] - 1 in F[(F == 50).any(axis=1)]
    assert result.from_file[0] == 0

    cloud = repair(Mesh(vertices, F[:0]), "cloud")
    assert cloud.summary == "dropped 2 NaN or infinite points"
    np.testing.assert_array_equal(cloud.mesh.vertices[cloud.from_file[52:]], V[51:])


def test_a_mesh_with_nan_in_every_face_is_refused():
    with pytest.raises(InputError, match=r"fan\.off: has no surface: every face has a NaN"):
        repair(Mesh(np.r_[[[np.nan] * 3], V], np.c_[F[:, :2] + 1, 0 * F[:, 0]]), "fan.off")


@pytest.mark.parametrize("shares", [[0.0], [0.5], [1e-7], [0.2, 0.4, 0.6, 0.8]])
def test_slivers_go_without_tearing_the_surface(shares):
    a, b, c = F[0]
    chain = [a, *range(N, N + len(shares)), b]
    fan = [[chain[i], chain[i + 1], c] for i in range(len(chain) - 1)]
    slivers = [[a, chain[i + 1], chain[i]] for i in range(1, len(chain) - 1)]
    vertices = np.r_[V, [V[a] + share * (V[b] - V[a]) for share in shares]]
    mesh = repair(Mesh(vertices, np.r_[F[1:], fan, slivers]), "ball").mesh
    assert_closed_and_outward(mesh)
    assert mesh.face_areas().min() > 1e-3
    assert mesh.face_areas().sum() == pytest.approx(BALL.face_areas().sum())


@pytest.mark.parametrize("height", [-0.8, 0, 0.7])
def test_open_surfaces_face_outward_wherever_they_are(height):
    faces = F[V[F, 2].min(axis=1) > height]
    faces = np.delete(faces, np.s_[::9], axis=0)
    for scale, offset in PLACEMENTS:
        for wound in (faces, faces[:, ::-1]):
            mesh = repair(Mesh(place(V, scale, offset), wound), "cap").mesh
            assert len(mesh.faces) == len(faces)
            assert (np.vecdot(mesh.face_normals(), mesh.vertices[mesh.faces[:, 0]] - offset) > 0).all()


def test_a_closed_surface_that_touches_itself_is_not_welded():
    vertices = V.copy()
    vertices[:, 2] = np.where(np.hypot(V[:, 0], V[:, 1]) < 0.5, 0, V[:, 2])
    assert len(np.unique(vertices, axis=0)) < N
    result = repair(Mesh(vertices, F), "pinched")
    np.testing.assert_array_equal(result.mesh.faces, F)


def test_a_fin_does_not_turn_the_surface():
    vertices, faces = np.r_[V, V[F[0, :1]] * 1.3], np.r_[F, [[*F[0, :2], N]]]
    for wound in (faces, faces[:, ::-1]):
        np.testing.assert_array_equal(repair(Mesh(vertices, wound), "fin").mesh.faces, faces)


def test_a_twisted_band_clashes_along_one_cut_only():
    angle = np.linspace(0, 2 * np.pi, 20, endpoint=False)
    ring = np.stack([np.cos(angle), np.sin(angle), 0 * angle], axis=1)
    across = 0.2 * (ring * np.cos(angle / 2)[:, None] + np.outer(np.sin(angle / 2), [0, 0, 1]))
    quads = [[i, i + 1, i + 21, i + 20] for i in range(19)] + [[19, 20, 0, 39]]
    band = as_mesh((np.r_[ring + across, ring - across], quads), "band")
    band.faces[::3] = band.faces[::3, ::-1]
    directed = repair(band, "band").mesh.faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)
    assert len(directed) - len(np.unique(directed, axis=0)) == 1


def test_large_components_stay_and_small_ones_on_request():
    mesh = joined((V, F), (V / 2 + 3, F[:, ::-1]), (V / 50 - 3, F))
    result = repair(mesh, "pieces")
    assert result.summary == "dropped 1 small stray component, flipped 320 faces, kept 2 separate components"
    np.testing.assert_array_equal(result.mesh.faces, np.r_[F, F + N])


def test_point_clouds_lose_only_duplicates():
    result = repair(as_mesh((np.r_[V, V[:5]], None), "cloud"), "cloud")
    np.testing.assert_array_equal(result.mesh.vertices, V)
    assert result.from_file.tolist() == [*range(N), *range(5)]


@pytest.mark.parametrize("source", [(V * 0, F), (V * [1, 0, 0], F), (V, [[0, 0, 1]]), (V * [1, 0, 0], None)])
def test_nothing_with_area_is_refused(source):
    with pytest.raises(InputError, match=r"flat\.off: has no surface"):
        repair(as_mesh(source, "flat.off"), "flat.off")


@pytest.mark.skipif(not os.environ.get("SYNCDIFF_TEST_DATA"), reason="SYNCDIFF_TEST_DATA is not set")
@pytest.mark.parametrize("name", ["FAUST_r/off/tr_reg_080.off", "SCAPE_r/off/mesh052.off"])
def test_benchmark_meshes_are_untouched(name):
    mesh = load_mesh(Path(os.environ["SYNCDIFF_TEST_DATA"], name))
    result = repair(mesh, name)
    np.testing.assert_array_equal(result.mesh.vertices, mesh.vertices)
    np.testing.assert_array_equal(result.mesh.faces, mesh.faces)
