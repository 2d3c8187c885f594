import numpy as np
from scipy.spatial import Delaunay

from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.surface_points import closest_points
from syncdiff_jax.scans.matching.registration.unfolding import unfolded


def sheet(side, low=0.0, high=1.0):
    grid = np.stack(np.meshgrid(*[np.linspace(low, high, side)] * 2), axis=-1).reshape(-1, 2)
    return Mesh(np.c_[grid, np.zeros(len(grid))], Delaunay(grid).simplices.astype(np.int64))


def upward_areas(points, faces):
    a, b, c = points[faces].transpose(1, 0, 2)
    return np.cross(b - a, c - a)[:, 2] / 2


def laid_on(surface, points, faces):
    on_boundary = np.isin(surface.vertices[:, :2], (0, 1)).any(axis=1)
    return unfolded(Mesh(points, faces), closest_points(surface, points), surface, on_boundary)


def test_folds_come_out_and_the_rest_stays():
    surface, flat = sheet(13), sheet(20, 0.1, 0.9)
    points = flat.vertices.copy()
    shaken = np.abs(points[:, :2] - 0.5).max(axis=1) < 0.15
    points[shaken, :2] += np.random.default_rng(0).normal(scale=0.03, size=(shaken.sum(), 2))
    assert np.sum(upward_areas(points, flat.faces) < 0) > 10

    result, landings = laid_on(surface, points, flat.faces)
    assert upward_areas(result, flat.faces).min() > 0
    np.testing.assert_allclose(landings.blend(surface.vertices), result, atol=1e-9)
    far = np.abs(points[:, :2] - 0.5).max(axis=1) > 0.35
    np.testing.assert_allclose(result[far], points[far], atol=1e-9)


def test_only_what_has_surface_just_under_it_is_put_on_it():
    surface, flat = sheet(13), sheet(20, 0.1, 1.3)
    points = flat.vertices + np.array([0, 0, 0.002])
    points[points[:, 0] < 0.3, 2] = 0.2
    is_free = (points[:, 2] > 0.1) | (points[:, :2] > 1).any(axis=1)

    result, _ = laid_on(surface, points, flat.faces)
    np.testing.assert_array_equal(result[is_free], points[is_free])
    np.testing.assert_allclose(result[~is_free & (points[:, :2] < 0.9).all(axis=1), 2], 0, atol=1e-9)
