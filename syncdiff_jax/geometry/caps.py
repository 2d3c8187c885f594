"""The caps that close a cut, as segmentation and hole filling leave them. They are no anatomy."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int

from syncdiff_jax.geometry.groups import linked_groups
from syncdiff_jax.geometry.mesh import Mesh, unit
from syncdiff_jax.geometry.topology import twin_sides

# Neighbours in one plane differ by under a degree, and a whole cap's normals by under three.
_COPLANAR, _FLAT = np.cos(np.radians(1)), np.cos(np.radians(3))
# A fan has this many triangles round one vertex, where a meshed surface has about six.
_SPOKES = 14
# At unit area: the least area of a cap, which is more than the flat of a heel or a hoof has, and how far
# around it the surface is looked at.
_SMALLEST, _BESIDE = 2.5e-3, 0.02
# The surface there faces away from the cap by 40 degrees or more, in the mean.
_SHARP = np.cos(np.radians(40))
# If caps would make up more of the surface than this, flat sides are what the shape is made of.
_MOST = 0.4


def cap_faces(mesh: Mesh) -> Bool[np.ndarray, " f"]:
    """Flat patches and fans with a sharp boundary, behind which the surface lies. The mesh has unit area."""
    is_cap, areas = np.zeros(len(mesh.faces), bool), mesh.face_areas()
    centres, normals = (
        mesh.vertices[mesh.faces].mean(axis=1),
        mesh.face_normals() / (2 * areas[:, None] + 1e-30),
    )
    for patch in _patches(mesh, areas, normals):
        normal, corners = unit(areas[patch] @ normals[patch]), np.unique(mesh.faces[patch])
        is_beside = _near(centres, mesh.vertices[corners]) | np.isin(mesh.faces, corners).any(axis=1)
        is_beside[patch] = False
        is_behind = centres[is_beside] @ normal < (mesh.vertices[corners] @ normal).max() + _BESIDE / 4
        if is_beside.any() and (normals[is_beside] @ normal).mean() < _SHARP and is_behind.mean() > 0.9:
            is_cap[patch] = True
    return is_cap & (areas @ is_cap < _MOST * areas.sum())


def _patches(
    mesh: Mesh, areas: Float[np.ndarray, " f"], normals: Float[np.ndarray, "f 3"]
) -> Iterator[Int[np.ndarray, " _"]]:
    if mesh.is_point_cloud:
        return
    twins = twin_sides(mesh.faces) // 3
    groups = linked_groups(
        len(areas), twins[np.vecdot(normals[twins[:, 0]], normals[twins[:, 1]]) > _COPLANAR]
    )
    totals = np.bincount(groups, areas)
    facing = np.linalg.norm([np.bincount(groups, areas * axis) for axis in normals.T], axis=0)
    for group in np.flatnonzero((totals > _SMALLEST) & (facing > _FLAT * totals) & (np.bincount(groups) > 4)):
        yield np.flatnonzero(groups == group)
    corners = mesh.faces.ravel()
    is_hub = (np.bincount(corners) >= _SPOKES) & (np.bincount(corners, np.repeat(areas, 3)) > _SMALLEST)
    for hub in np.flatnonzero(is_hub):
        yield np.flatnonzero(corners == hub) // 3


def _near(points: Float[np.ndarray, "n 3"], others: Float[np.ndarray, "m 3"]) -> Bool[np.ndarray, " n"]:
    from scipy.spatial import KDTree

    return np.isfinite(KDTree(others).query(points, distance_upper_bound=_BESIDE)[0])
