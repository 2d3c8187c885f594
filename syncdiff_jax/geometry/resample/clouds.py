"""A working mesh on some of a cloud's points."""

import numpy as np
from jaxtyping import Float, Int

from syncdiff_jax.geometry.groups import lowest_in_groups
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.repair.cleaning import repair
from syncdiff_jax.geometry.repair.winding import faces_to_flip
from syncdiff_jax.geometry.resample.contacts import capped, without_bridges, without_handles
from syncdiff_jax.geometry.resample.triangulate import triangulate
from syncdiff_jax.geometry.topology import boundary_sides, face_components

_GRID_SEARCH_STEPS = 14
_FEWEST_POINTS = 50
# Points that fill a volume or lie along lines give faces with more open sides than this, for each point.
_MOST_BOUNDARY = 0.3
# Parting limbs must leave this share of the largest piece's faces in one piece.
_STILL_JOINED = 0.8


def thin(cloud: Float[np.ndarray, "n 3"], count: int) -> Int[np.ndarray, " kept"]:
    """The most central point of each cell of the finest grid that has at most `count` filled cells."""
    if len(cloud) <= count:
        return np.arange(len(cloud))
    points = cloud - np.median(cloud, axis=0)
    # Outliers share the outermost cells instead of setting the grid's size.
    radius = np.quantile(np.abs(points).max(axis=1), 0.9)

    def cells(size: float) -> np.ndarray:
        index = np.clip(np.floor(points / size), -(2**20), 2**20 - 1).astype(np.int64) + 2**20
        return index @ np.array([1, 2**21, 2**42])

    fine, coarse = radius / 2**14, radius * 2**10
    for _ in range(_GRID_SEARCH_STEPS):
        size = np.sqrt(fine * coarse)
        filled = 1 + np.count_nonzero(np.diff(np.sort(cells(size))))
        fine, coarse = (size, coarse) if filled > count else (fine, size)
    cell = np.unique(cells(coarse), return_inverse=True)[1]
    centres = np.stack([np.bincount(cell, axis) for axis in points.T], axis=1) / np.bincount(cell)[:, None]
    return np.sort(lowest_in_groups(cell, np.linalg.norm(points - centres[cell], axis=1))[:count])


def surface_through(points: Float[np.ndarray, "n 3"]) -> tuple[Mesh, Int[np.ndarray, " used"]]:
    """A clean mesh and a point at or beside each vertex; or the cloud itself, if it shows no surface."""
    faces = triangulate(points) if len(points) >= _FEWEST_POINTS else np.empty((0, 3), np.int64)
    if len(faces) < len(points) or len(boundary_sides(faces)) > _MOST_BOUNDARY * len(points):
        return Mesh(points, faces[:0]), np.arange(len(points))
    faces = np.where(faces_to_flip(Mesh(points, faces))[:, None], faces[:, ::-1], faces)
    parted = without_bridges(Mesh(points, faces))
    if _largest_piece(parted) >= _STILL_JOINED * _largest_piece(faces):
        faces = parted
    closed, beside = capped(Mesh(points, faces), points)
    owners = np.r_[np.arange(len(points)), beside]
    closed, beside = capped(Mesh(closed.vertices, without_handles(closed)), points)
    repaired = repair(closed, "the cloud's surface")
    return repaired.mesh, np.r_[owners, owners[beside]][repaired.to_file]


def _largest_piece(faces: Int[np.ndarray, "f 3"]) -> int:
    return int(np.bincount(face_components(faces)).max(initial=0))
