import numpy as np
import pytest
import trimesh

from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.surface_points import closest_points


@pytest.mark.parametrize("seed", range(4))
def test_the_closest_spot_is_that_of_trying_every_triangle(seed):
    """Long triangles lie beside a fine ball, so the nearest vertices often belong to the wrong one."""
    rng, ball = np.random.default_rng(seed), trimesh.creation.icosphere(2)
    soup = rng.normal(size=(30, 3)) * 10 ** rng.uniform(-1, 1, (30, 1))
    mesh = Mesh(np.vstack([soup, ball.vertices]), np.vstack([np.arange(30).reshape(-1, 3), ball.faces + 30]))
    points = rng.normal(size=(600, 3)) * 10 ** rng.uniform(-0.5, 0.7, (600, 1))
    every = np.repeat(points, len(mesh.faces), axis=0)
    spots = trimesh.triangles.closest_point(np.tile(mesh.vertices[mesh.faces], (len(points), 1, 1)), every)
    least = np.linalg.norm(spots - every, axis=1).reshape(len(points), -1).min(axis=1)
    found = closest_points(mesh, points)
    np.testing.assert_allclose(np.linalg.norm(found.blend(mesh.vertices) - points, axis=1), least, atol=1e-9)
    assert (mesh.faces[found.faces] == found.corners).all() and found.weights.min() >= -1e-12


def test_faces_without_a_position_or_an_area_do_no_harm_and_a_cloud_gives_its_points():
    vertices = np.array([[0.0, 0, 0], [1, 0, 0], [0, 1, 0], [np.nan] * 3, [0.2, 0.2, 0.9]])
    mesh, point = Mesh(vertices, np.array([[0, 1, 3], [0, 0, 1], [0, 1, 2]])), np.array([[0.2, 0.2, 1]])
    np.testing.assert_allclose(closest_points(mesh, point).blend(vertices), [[0.2, 0.2, 0]])
    assert closest_points(Mesh(vertices, mesh.faces[:0]), point).nearest_vertices.tolist() == [4]
