import numpy as np
import pytest
import trimesh
from scipy.spatial import KDTree

from syncdiff_jax.geometry.load import as_mesh
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.repair.cleaning import repair
from syncdiff_jax.geometry.resample.lift import lift_map
from syncdiff_jax.geometry.resample.remesh import remesh
from syncdiff_jax.geometry.resample.resampling import resample
from syncdiff_jax.geometry.surface import clean_surface
from syncdiff_jax.geometry.surface_points import at_vertices

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
BALL = as_mesh(trimesh.creation.icosphere(4), "ball")
ICOSAHEDRON = as_mesh(trimesh.creation.icosahedron(), "icosahedron")


def shrink(mesh, count=300):
    return resample(mesh, min_vertices=1, max_vertices=count)


def as_trimesh(mesh):
    return trimesh.Trimesh(mesh.vertices, mesh.faces, process=False)


def nearest_map(source, target):
    return KDTree(target.mesh.vertices).query(source.mesh.vertices)[1]


def test_a_mesh_in_range_is_left_alone_and_so_is_its_map():
    same = shrink(BALL, 5000)
    shuffle = np.random.default_rng(0).permutation(len(BALL.vertices))
    assert same.mesh is BALL
    np.testing.assert_array_equal(same.places.blend(shuffle), shuffle)
    np.testing.assert_array_equal(lift_map(shuffle, same, same), shuffle)


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-6, 0), (1e6, 1e9)])
def test_simplified_meshes_are_clean_even_and_close(scale, offset):
    result = shrink(Mesh(BALL.vertices * scale + offset, BALL.faces))
    assert repair(result.mesh, "ball").summary == ""
    shape = as_trimesh(Mesh((result.mesh.vertices - offset) / scale, result.mesh.faces))
    assert 280 <= len(shape.vertices) <= 300
    assert shape.is_watertight
    assert np.degrees(shape.face_angles.min()) > 10
    np.testing.assert_allclose(result.places.weights.sum(axis=1), 1)
    assert result.places.weights.min() >= 0
    np.testing.assert_allclose(result.places.blend(shape.vertices), BALL.vertices, atol=0.04)


def test_flat_parts_keep_their_share_of_triangles():
    box = resample(as_mesh(trimesh.creation.box(), "box"), min_vertices=5000, max_vertices=9000).mesh
    areas = shrink(box).mesh.face_areas()
    assert areas.max() < 5 * areas.mean()
    assert areas.sum() == pytest.approx(6, rel=0.03)


def test_an_open_surface_keeps_its_boundary():
    dome = repair(Mesh(BALL.vertices, BALL.faces[BALL.vertices[BALL.faces, 2].min(axis=1) > 0]), "dome").mesh
    working = shrink(dome, 200).mesh
    assert 170 <= len(working.vertices) <= 200
    assert as_trimesh(working).euler_number == 1
    assert working.face_areas().sum() == pytest.approx(dome.face_areas().sum(), rel=0.05)


def test_nothing_jumps_between_the_sides_of_a_thin_gap():
    plate = Mesh(BALL.vertices * [1, 1, 0.01], BALL.faces)
    result = shrink(plate, 400)
    height = plate.vertices[:, 2]
    inner = np.abs(height) > 0.008
    assert (result.places.blend(result.mesh.vertices)[inner, 2] * height[inner] > 0).all()
    lifted = lift_map(np.arange(len(result.mesh.vertices)), result, result)
    assert (height[lifted[inner]] * height[inner] > 0).all()


def test_components_that_touch_stay_apart():
    count = len(BALL.vertices)
    vertices = np.r_[BALL.vertices, BALL.vertices * 1.001, BALL.vertices * 0.01]
    result = shrink(Mesh(vertices, np.concatenate([BALL.faces + i * count for i in range(3)])))
    pieces = trimesh.graph.connected_component_labels(result.mesh.edges())
    assert pieces.max() == 2
    np.testing.assert_allclose(np.ptp(result.places.blend(pieces).reshape(3, -1), axis=1), 0, atol=1e-9)
    lifted = lift_map(np.arange(len(pieces)), result, result)
    np.testing.assert_array_equal(lifted // count, np.arange(3 * count) // count)


@pytest.mark.parametrize("max_vertices", [500, 600, 5000])
def test_a_tiny_mesh_is_subdivided_within_range(max_vertices):
    result = resample(ICOSAHEDRON, min_vertices=500, max_vertices=max_vertices)
    shape = as_trimesh(result.mesh)
    assert 500 <= len(shape.vertices) <= max_vertices
    assert shape.is_watertight
    assert shape.volume == pytest.approx(as_trimesh(ICOSAHEDRON).volume)
    np.testing.assert_array_equal(result.places.blend(shape.vertices), ICOSAHEDRON.vertices)
    assert lift_map(np.arange(len(shape.vertices)), result, result).tolist() == list(range(12))


def test_a_map_onto_a_subdivided_mesh_ends_on_its_own_vertices():
    source, target = shrink(BALL, 5000), resample(ICOSAHEDRON, min_vertices=500, max_vertices=5000)
    lifted = lift_map(nearest_map(source, target), source, target)
    assert np.linalg.norm(ICOSAHEDRON.vertices[lifted] - BALL.vertices, axis=1).max() < 0.75


@pytest.mark.parametrize("faces", [BALL.faces, BALL.faces[:0]], ids=["mesh", "cloud"])
def test_a_lifted_map_uses_the_fine_vertices(faces):
    source, target = (shrink(Mesh(BALL.vertices, faces), count) for count in (300, 350))
    assert 250 <= len(source.mesh.vertices) <= 300
    lifted = lift_map(nearest_map(source, target), source, target)
    assert len(np.unique(lifted)) > 4 * 350
    assert np.linalg.norm(BALL.vertices[lifted] - BALL.vertices, axis=1).mean() < 0.08


def test_a_tear_in_the_map_is_not_averaged():
    result = shrink(BALL)
    height = result.mesh.vertices[:, 2]
    lifted = lift_map(np.where(height > 0, height.argmax(), height.argmin()), result, result)
    assert np.abs(BALL.vertices[lifted, 2]).min() > 0.95


@pytest.mark.parametrize(("sections", "is_open"), [(24, False), (200, True), (500, False)])
def test_long_triangles_are_remeshed_on_the_same_surface(sections, is_open):
    rod = trimesh.creation.cylinder(1, 20, sections=sections)
    mesh = Mesh(
        np.array(rod.vertices), np.array(rod.faces[np.abs(rod.face_normals[:, 2]) < 2 - 1.5 * is_open])
    )
    surface = clean_surface(mesh, "rod", max_vertices=900)
    even = trimesh.Trimesh(surface.mesh.vertices, surface.mesh.faces, process=False)
    assert even.edges_unique_length.max() < 1
    assert np.percentile(np.degrees(even.face_angles.min(axis=1)), 5) > 20
    assert even.euler_number == (0 if is_open else 2)
    assert even.area == pytest.approx(mesh.face_areas().sum(), rel=0.08)  # Nine vertices go round it.
    on_file = surface.on_file(at_vertices(surface.mesh, np.arange(len(even.vertices))))
    assert np.linalg.norm(on_file.blend(mesh.vertices) - even.vertices, axis=1).max() < 0.2


def test_remeshing_leaves_no_vertex_of_a_fin_without_an_area():
    count = len(ICOSAHEDRON.vertices)
    tips = ICOSAHEDRON.vertices[0] * 1.2 + 0.1 * np.eye(3)[:2]
    fin = [[0, count, count + 1], [0, count + 1, count]]
    mesh, owner = remesh(Mesh(np.r_[ICOSAHEDRON.vertices, tips], np.r_[ICOSAHEDRON.faces, fin]), 12)
    assert np.bincount(mesh.faces.ravel(), np.repeat(mesh.face_areas(), 3), len(mesh.vertices)).min() > 0
    assert owner[count] == owner[count + 1] == owner[0]
