"""What scanners and segmentations leave: cavities, inner shells, overlaps, outliers, and clouds."""

import numpy as np
import pytest
import trimesh
from scipy.spatial.transform import Rotation

from syncdiff_jax.geometry.load import as_mesh
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.repair.cleaning import repair
from syncdiff_jax.geometry.resample.contacts import without_handles
from syncdiff_jax.geometry.surface import clean_surface
from syncdiff_jax.geometry.topology import boundary_sides, face_components

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
BALL = as_mesh(trimesh.creation.icosphere(3), "ball")
V, F, N = BALL.vertices, BALL.faces, len(BALL.vertices)
TURNED = Rotation.from_rotvec([1, 2, 3]).apply(V)


def two(first, second, first_faces=F, second_faces=F):
    return Mesh(np.r_[first, second], np.r_[first_faces, second_faces + len(first)])


def above(vertices, height):
    return F[vertices[F, 2].mean(axis=1) > height]


def cloud(points):
    return Mesh(points, F[:0])


def spiral(count):
    """Even points on the unit sphere."""
    height, angle = 1 - (2 * np.arange(count) + 1) / count, np.pi * (3 - 5**0.5) * np.arange(count)
    return np.c_[np.sqrt(1 - height**2)[:, None] * np.c_[np.cos(angle), np.sin(angle)], height]


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-5, 1), (1e5, 0)])
@pytest.mark.parametrize("inner", [0.4 * TURNED + 0.3, 0.97 * TURNED], ids=["cavity", "shell"])
@pytest.mark.parametrize("outer_faces", [F, above(V, -0.95)], ids=["closed", "with a hole"])
def test_what_is_enclosed_is_set_aside_and_follows_the_outer_surface(inner, outer_faces, scale, offset):
    mesh = two(inner * scale + offset, V * scale + offset, F[:, ::-1], outer_faces)
    result = repair(mesh, "hollow")
    assert "set aside 1 enclosed component" in result.summary
    np.testing.assert_array_equal(result.to_file[result.mesh.faces], outer_faces + N)
    followed = V[result.to_file[result.from_file[:N]] - N]
    assert (np.vecdot(followed, inner) > 0.9 * np.linalg.norm(inner, axis=1)).all()


BOX = as_mesh(trimesh.creation.box([4, 4, 4]), "room")
APART = {
    "side by side": two(V, TURNED + np.array([2.01, 0, 0])),
    "crossing": two(V, TURNED + np.array([1.2, 0, 0])),
    "in an open bowl": two(V, 0.5 * TURNED, above(V, 0)),
    "in a room": two(V, BOX.vertices, F, BOX.faces),
}


@pytest.mark.parametrize("kind", APART)
def test_pieces_that_are_not_hidden_or_doubled_stay(kind):
    result = repair(APART[kind], kind)
    assert len(result.mesh.faces) == len(APART[kind].faces)
    assert "kept 2 separate components" in result.summary


@pytest.mark.parametrize("winding", [1, -1])
def test_overlapping_scans_become_one_layer(winding):
    mesh = two(V, 1.005 * TURNED, above(V, -0.3), above(-TURNED, -0.3)[:, ::winding])
    result = repair(mesh, "scans")
    assert "merged 1 overlapping piece" in result.summary
    assert face_components(result.mesh.faces).max() == 0
    assert result.mesh.face_areas().sum() == pytest.approx(BALL.face_areas().sum(), rel=0.03)
    assert len(boundary_sides(result.mesh.faces)) < 10
    used = np.unique(mesh.faces)
    assert (
        np.linalg.norm(result.mesh.vertices[result.from_file[used]] - mesh.vertices[used], axis=1).max() < 0.2
    )


def test_outliers_are_set_aside_and_follow_the_nearest_point():
    rng = np.random.default_rng(0)
    outliers = spiral(20) * rng.uniform(2, 30, (20, 1))
    points = np.r_[outliers, spiral(2000), 5 + 0.01 * rng.normal(size=(12, 3))]
    result = repair(cloud(points), "cloud")
    assert result.summary == "set aside 32 outliers"
    np.testing.assert_array_equal(result.to_file, np.arange(20, 2020))
    assert np.vecdot(result.mesh.vertices[result.from_file[:20]], spiral(20)).min() > 0.99


def test_a_sparser_part_of_a_cloud_is_no_outlier():
    dense, sparse = spiral(8000), spiral(400)
    assert repair(cloud(np.r_[dense[dense[:, 2] > 0], sparse[sparse[:, 2] < 0]]), "cloud").summary == ""


def test_a_cloud_gets_a_closed_outward_surface():
    surface = clean_surface(cloud(spiral(800) * [1, 2, 3]), "cloud")
    shape = trimesh.Trimesh(surface.mesh.vertices, surface.mesh.faces, process=False)
    assert surface.summary == "triangulated to 800 vertices"
    assert shape.is_watertight
    assert shape.volume == pytest.approx(8 * np.pi, rel=0.03)


def test_limbs_that_press_on_each_other_are_parted_and_closed():
    """A thick ring, cut through by a gap much narrower than its points are apart."""
    rng, gap = np.random.default_rng(0), 0.002
    along, around = np.meshgrid(np.linspace(gap, 2 * np.pi - gap, 60), np.arange(24) * np.pi / 12)
    radius = np.full(along.size, 0.4)
    along, around = along.ravel(), around.ravel() + rng.uniform(-0.05, 0.05, along.size)
    for end in (gap, 2 * np.pi - gap):
        along, around = np.r_[along, np.full(40, end)], np.r_[around, 2.4 * np.arange(40) + 100 * end]
        radius = np.r_[radius, 0.35 * np.sqrt((np.arange(40) + 0.5) / 40)]
    reach = 1 + radius * np.cos(around)
    points = np.c_[reach * np.cos(along), reach * np.sin(along), radius * np.sin(around)]
    mesh = clean_surface(cloud(points), "cloud").mesh
    assert len(boundary_sides(mesh.faces)) == 0
    assert trimesh.Trimesh(mesh.vertices, mesh.faces, process=False).euler_number == 2


GRID = np.stack([*np.meshgrid(np.arange(30.0), np.arange(30.0)), np.zeros((30, 30))], axis=2).reshape(-1, 3)


@pytest.mark.parametrize(("points", "area"), [(GRID, 29**2), (spiral(3000)[:2760], 0.92 * 4 * np.pi)])
def test_a_clouds_true_openings_stay_open(points, area):
    mesh = clean_surface(cloud(points), "cloud").mesh
    assert len(boundary_sides(mesh.faces)) > 10
    assert mesh.face_areas().sum() == pytest.approx(area, rel=0.03)


def test_points_that_fill_a_volume_stay_a_cloud():
    surface = clean_surface(cloud(np.random.default_rng(0).random((900, 3))), "cloud", 700)
    assert surface.mesh.is_point_cloud
    np.testing.assert_allclose(
        surface.spread(surface.mesh.vertices[:, 0]), surface.original.vertices[:, 0], atol=0.2
    )


@pytest.mark.parametrize(("neck", "boundaries"), [(1.0, 0), (0.6, 2)])
def test_a_ring_is_cut_only_where_a_crease_runs_round_it(neck, boundaries):
    ring = trimesh.creation.torus(2, 0.3, 120, 20)
    axis = ring.vertices * [2, 2, 0] / np.linalg.norm(ring.vertices[:, :2], axis=1, keepdims=True)
    mesh = Mesh(axis + (ring.vertices - axis) * np.where(axis[:, :1] > 1.999, neck, 1), np.array(ring.faces))
    parted = trimesh.Trimesh(mesh.vertices, without_handles(mesh))
    assert len(boundary_sides(parted.faces)) == 20 * boundaries and parted.area > 0.95 * ring.area
