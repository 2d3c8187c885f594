"""Bringing a mesh to the size that matching works at."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from syncdiff_jax.errors import InputError
from syncdiff_jax.mesh.groups import lowest_in_groups
from syncdiff_jax.mesh.points import points_near
from syncdiff_jax.mesh.resample.simplify import simplify
from syncdiff_jax.mesh.resample.subdivide import subdivide
from syncdiff_jax.mesh.types import Mesh
from syncdiff_jax.mesh.walking import nearest_along_edges

_GRID_SEARCH_STEPS = 14


@dataclass(frozen=True, eq=False)
class Resampled:
    """A working mesh and the original that it stands for. They are one object if nothing was changed."""

    mesh: Mesh
    original: Mesh
    interpolation: Any
    """A SciPy CSR matrix, original vertices by working vertices, whose rows sum to 1."""
    to_original: Int[np.ndarray, " working"]
    """For each working vertex, an original vertex next to it on the surface."""


def resample(mesh: Mesh, *, min_vertices: int, max_vertices: int) -> Resampled:
    """Simplifies or subdivides a repaired mesh that is out of range. A small point cloud stays as it is."""
    if max_vertices < max(min_vertices, 4):
        raise InputError(f"max_vertices is {max_vertices}, and must be at least {max(min_vertices, 4)}")
    count = len(mesh.vertices)
    if count > max_vertices:
        return (_thin_cloud if mesh.is_point_cloud else _simplified)(mesh, max_vertices)
    working, to_original = mesh, np.arange(count)
    if count < min_vertices and not mesh.is_point_cloud:
        while len(working.vertices) < min_vertices:
            working = subdivide(working, max_vertices - len(working.vertices))
        to_original = nearest_along_edges(working, to_original)
    interpolation = _matrix(np.arange(count)[:, None], np.ones((count, 1)), len(working.vertices))
    return Resampled(working, mesh, interpolation, to_original)


def _simplified(mesh: Mesh, max_vertices: int) -> Resampled:
    working, owner = simplify(mesh, max_vertices)
    spots = points_near(working, mesh.vertices, owner)
    interpolation = _matrix(spots.corners, spots.weights, len(working.vertices))
    to_original = lowest_in_groups(owner, np.linalg.norm(mesh.vertices - working.vertices[owner], axis=1))
    return Resampled(working, mesh, interpolation, to_original)


def _thin_cloud(cloud: Mesh, max_vertices: int) -> Resampled:
    """Keeps the most central point of each cell of the finest grid that has few enough filled cells."""
    from scipy.spatial import KDTree

    points = cloud.vertices - np.median(cloud.vertices, axis=0)
    # Outliers share the outermost cells instead of setting the grid's size.
    radius = np.quantile(np.abs(points).max(axis=1), 0.9)

    def cells(size: float) -> np.ndarray:
        index = np.clip(np.floor(points / size), -(2**20), 2**20 - 1).astype(np.int64) + 2**20
        return index @ np.array([1, 2**21, 2**42])

    fine, coarse = radius / 2**14, radius * 2**10
    for _ in range(_GRID_SEARCH_STEPS):
        size = np.sqrt(fine * coarse)
        fine, coarse = (size, coarse) if len(np.unique(cells(size))) > max_vertices else (fine, size)
    cell = np.unique(cells(coarse), return_inverse=True)[1]
    centres = np.stack([np.bincount(cell, axis) for axis in points.T], axis=1) / np.bincount(cell)[:, None]
    kept = np.sort(lowest_in_groups(cell, np.linalg.norm(points - centres[cell], axis=1))[:max_vertices])

    # A neighbour's weight reaches zero just as the fourth nearest takes its place.
    distances, neighbours = KDTree(points[kept]).query(points, 4)
    closeness = 1 / np.maximum(distances, 1e-12 * coarse)
    weights = closeness[:, :3] - closeness[:, 3:] + 1e-12 * closeness[:, :3]
    neighbours = np.minimum(neighbours[:, :3], len(kept) - 1)
    interpolation = _matrix(neighbours, weights / weights.sum(axis=1, keepdims=True), len(kept))
    return Resampled(Mesh(cloud.vertices[kept], cloud.faces), cloud, interpolation, kept)


def _matrix(columns: Int[np.ndarray, "n k"], weights: Float[np.ndarray, "n k"], width: int) -> Any:
    from scipy.sparse import csr_matrix

    rows = np.repeat(np.arange(len(columns)), columns.shape[1])
    matrix = csr_matrix((weights.ravel(), (rows, columns.ravel())), shape=(len(columns), width))
    matrix.eliminate_zeros()
    return matrix
