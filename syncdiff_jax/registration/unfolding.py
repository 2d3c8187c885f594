"""Taking the folds out of a mesh that lies on a surface."""

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float, Int

from syncdiff_jax.geometry.sketch import unit
from syncdiff_jax.mesh import Mesh
from syncdiff_jax.mesh.points import SurfacePoints, points_near

_ROUNDS = 15
# The least cosine between a triangle's normal and the surface's under it.
_FACING = 0.05
# A vertex stays if its move would leave a triangle less than this share of its area.
_LEAST_AREA = 0.15


def unfolded(
    laid: Mesh, landings: SurfacePoints, surface: Mesh, on_rim: Bool[np.ndarray, " n"]
) -> tuple[Float[np.ndarray, "m 3"], SurfacePoints]:
    """Moves the corners of triangles that face the wrong way to their neighbours' mean, and onto the surface.

    What lands on the surface's boundary has nothing under it, and stays.
    """
    points, faces = laid.vertices.copy(), laid.faces
    if laid.is_point_cloud or surface.is_point_cloud:
        return points, landings
    ends = faces.ravel(), np.roll(faces, 1, axis=1).ravel()
    links = scipy.sparse.csr_array((np.ones(faces.size), ends), (len(points),) * 2)
    links, theirs = links + links.T, _normals(surface.vertices, surface.faces)
    is_over, suspects, areas = landings.blend(on_rim.astype(float)) < 0.99, faces, laid.face_areas()
    for _ in range(_ROUNDS):
        under = unit(theirs[landings.faces[suspects]].sum(axis=1))
        is_folded = np.vecdot(_normals(points, suspects), under) < _FACING
        moved = np.unique(suspects[is_folded & is_over[suspects].all(axis=1)])
        if not len(moved):
            break
        around = links[moved]
        means = around @ points / around.sum(axis=1)[:, None]
        found = points_near(surface, means, landings.take(moved).nearest_vertices)
        touched, tried = np.isin(faces, moved).any(axis=1), points.copy()
        tried[moved], suspects = found.blend(surface.vertices), faces[touched]
        crushed = suspects[Mesh(tried, suspects).face_areas() < _LEAST_AREA * areas[touched]]
        kept = np.flatnonzero(~np.isin(moved, crushed))
        points[moved[kept]], landings = tried[moved[kept]], landings.with_rows(moved[kept], found.take(kept))
    return points, landings


def _normals(points: Float[np.ndarray, "n 3"], faces: Int[np.ndarray, "f 3"]) -> Float[np.ndarray, "f 3"]:
    a, b, c = points[faces].transpose(1, 0, 2)
    return unit(np.cross(b - a, c - a))
