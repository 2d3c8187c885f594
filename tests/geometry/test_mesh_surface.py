"""The ways between a file and its working mesh."""

import numpy as np
import pytest
import trimesh
from scipy.spatial.transform import Rotation

from syncdiff_jax.geometry.load import as_mesh
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.surface import clean_surface
from syncdiff_jax.geometry.surface_points import SurfacePoints

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
BALL, SMALL = (as_mesh(trimesh.creation.icosphere(level), "ball") for level in (4, 1))
V, F = BALL.vertices, BALL.faces
FILES = {
    "untouched": (BALL, 5000),
    "inside out": (Mesh(V, F[:, ::-1]), 5000),
    "soup": (Mesh(V[F.ravel()], np.arange(F.size).reshape(-1, 3)), 5000),
    "with junk first": (Mesh(np.r_[[[np.nan] * 3, [1e200] * 3], V], np.r_[[[0, 2, 3]], F + 2]), 5000),
    "simplified": (BALL, 600),
    "subdivided": (SMALL, 5000),
}


def random_spots(mesh):
    rng = np.random.default_rng(0)
    faces = rng.integers(len(mesh.faces), size=500)
    return SurfacePoints(faces, mesh.faces[faces], rng.dirichlet(np.ones(3), 500))


@pytest.mark.parametrize("kind", FILES)
def test_spots_go_both_ways_and_stay_where_they_are(kind):
    file, most = FILES[kind]
    surface, tolerance = clean_surface(file, kind, most), 0.015 if kind == "simplified" else 1e-9
    places, on_ball = surface.places, np.abs(file.vertices).max(axis=1) < 2
    np.testing.assert_array_equal(places.corners, surface.mesh.faces[places.faces])
    assert np.abs(places.blend(surface.mesh.vertices) - file.vertices)[on_ball].max() < tolerance
    assert np.isfinite(places.weights).all()

    spots = random_spots(surface.mesh)
    found = surface.on_file(spots)
    np.testing.assert_array_equal(found.corners, file.faces[found.faces])
    assert np.abs(found.blend(file.vertices) - spots.blend(surface.mesh.vertices)).max() < tolerance


def test_spots_stay_on_their_side_of_a_thin_plate():
    # Turned, so that the vertices of the two sides do not lie over each other.
    ball = Rotation.from_rotvec([1, 2, 3]).apply(V)
    surface = clean_surface(Mesh(ball * [1, 1, 0.01], F), "plate", 600)
    spots = random_spots(surface.mesh)
    before, after = 100 * spots.blend(surface.mesh.vertices)[:, 2], surface.on_file(spots).blend(ball)[:, 2]
    assert np.abs(after - before)[np.abs(before) > 0.7].max() < 0.2


def test_a_vertex_that_was_set_aside_gets_the_closest_spot():
    centres = V[F[:50]].mean(axis=1)
    surface = clean_surface(Mesh(np.r_[V, 1.01 * centres], F), "ball")
    np.testing.assert_allclose(surface.places.blend(V)[len(V) :], centres, atol=1e-3)


@pytest.mark.parametrize(("points", "most"), [(V, 600), (V, 5000), (SMALL.vertices, 5000)])
def test_a_clouds_spots_end_on_its_own_points(points, most):
    surface = clean_surface(Mesh(np.r_[points[:1], points], F[:0]), "cloud", most)
    found = surface.on_file(surface.places)
    assert (found.faces == -1).all()
    np.testing.assert_array_equal(found.blend(surface.original.vertices), surface.original.vertices)
