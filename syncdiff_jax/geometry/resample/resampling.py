"""Bringing a mesh to the size that matching works at."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Int

from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.groups import lowest_in_groups
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.resample.clouds import surface_through, thin
from syncdiff_jax.geometry.resample.remesh import remesh, subdivide
from syncdiff_jax.geometry.resample.simplify import simplify
from syncdiff_jax.geometry.surface_points import SurfacePoints, at_vertices, points_near
from syncdiff_jax.geometry.topology import edge_lengths, sides
from syncdiff_jax.geometry.walking import nearest_along_edges

# A mesh is remeshed if this share of its area is in triangles that are this long at unit area.
_LONG_SHARE, _LONG_EDGE = 0.2, 0.12
_REMESHED_VERTICES = 4000


@dataclass(frozen=True, eq=False)
class Resampled:
    """A working mesh and the original that it stands for. They are one object if nothing was changed."""

    mesh: Mesh
    original: Mesh
    places: SurfacePoints
    """Each original vertex's spot on the working mesh. On a cloud, that is a blend of three points."""
    to_original: Int[np.ndarray, " working"]
    """For each working vertex, an original vertex next to it on the surface."""


def resample(mesh: Mesh, *, min_vertices: int, max_vertices: int) -> Resampled:
    """Brings a repaired mesh into range, remeshes one of long triangles, and triangulates a cloud."""
    if max_vertices < max(min_vertices, 4):
        raise InputError(f"max_vertices is {max_vertices}, and must be at least {max(min_vertices, 4)}")
    count = len(mesh.vertices)
    if mesh.is_point_cloud and count >= max(min_vertices, 4):
        return _from_cloud(mesh, max_vertices)
    working, owner = mesh, np.arange(count)
    if count > max_vertices:
        working, owner = simplify(mesh, max_vertices)
    while len(working.vertices) < min_vertices and count <= max_vertices and not mesh.is_point_cloud:
        working = subdivide(working, max_vertices - len(working.vertices))
    if min_vertices and not mesh.is_point_cloud and _has_long_triangles(working):
        wanted = min(_REMESHED_VERTICES, max_vertices * 2 // 3)
        working, new_index = remesh(working if count > max_vertices else mesh, wanted)
        owner = new_index[owner]
    elif count <= max_vertices:
        to_original = owner if working is mesh else nearest_along_edges(working, owner)
        return Resampled(working, mesh, at_vertices(working, owner), to_original)
    to_original = lowest_in_groups(owner, np.linalg.norm(mesh.vertices - working.vertices[owner], axis=1))
    if len(to_original) < len(working.vertices):
        to_original = to_original[np.searchsorted(old := np.unique(owner), nearest_along_edges(working, old))]
    return Resampled(working, mesh, points_near(working, mesh.vertices, owner), to_original)


def _has_long_triangles(mesh: Mesh) -> bool:
    """CAD programs draw a cylinder with triangles of its whole length, so no vertex lies in between."""
    areas, longest = (
        mesh.face_areas(),
        edge_lengths(mesh.vertices, sides(mesh.faces)).reshape(-1, 3).max(axis=1),
    )
    return bool(areas @ (longest > _LONG_EDGE * np.sqrt(areas.sum())) > _LONG_SHARE * areas.sum())


def _from_cloud(cloud: Mesh, max_vertices: int) -> Resampled:
    from scipy.spatial import KDTree

    kept = thin(cloud.vertices, max_vertices)
    working, used = surface_through(cloud.vertices[kept])
    if working.is_point_cloud and len(kept) == len(cloud.vertices):
        return Resampled(cloud, cloud, at_vertices(cloud, kept), kept)
    distances, neighbours = KDTree(working.vertices).query(cloud.vertices, 4)
    if working.is_point_cloud:
        # A neighbour's weight reaches zero just as the fourth nearest takes its place.
        closeness = 1 / np.maximum(distances, 1e-12 * np.median(distances[:, -1]))
        weights = closeness[:, :3] - closeness[:, 3:] + 1e-12 * closeness[:, :3]
        weights /= weights.sum(axis=1, keepdims=True)
        places = SurfacePoints(np.full(len(weights), -1), neighbours[:, :3], weights)
    else:
        places = points_near(working, cloud.vertices, neighbours[:, 0])
    return Resampled(working, cloud, places, kept[used])
