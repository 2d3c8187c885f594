"""Places on a surface that are finer than its vertices."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from syncdiff_jax.mesh.types import Mesh
from syncdiff_jax.mesh.walking import locate

# On a mesh of long triangles, the nearest vertex need not belong to the nearest face.
_STARTS = 4


@dataclass(frozen=True, eq=False)
class SurfacePoints:
    """Each point's face, that face's vertices, and its barycentric weights.

    A vertex in no face, such as a point cloud's, has the face −1 and itself as all three corners.
    """

    faces: Int[np.ndarray, " p"]
    corners: Int[np.ndarray, "p 3"]
    weights: Float[np.ndarray, "p 3"]

    def blend(self, values: Float[np.ndarray, "n *c"]) -> Float[np.ndarray, "p *c"]:
        """Interpolates values on the mesh's vertices. A corner without weight passes on no NaN."""
        corners = np.where(self.weights > 0, self.corners, self.nearest_vertices[:, None])
        return np.einsum("pk,pk...->p...", self.weights, values[corners])

    def take(self, rows: Int[np.ndarray, " q"]) -> "SurfacePoints":
        return SurfacePoints(self.faces[rows], self.corners[rows], self.weights[rows])

    def with_rows(self, rows: Int[np.ndarray, " q"], others: "SurfacePoints") -> "SurfacePoints":
        faces, corners, weights = self.faces.copy(), self.corners.copy(), self.weights.copy()
        faces[rows], corners[rows], weights[rows] = others.faces, others.corners, others.weights
        return SurfacePoints(faces, corners, weights)

    @property
    def nearest_vertices(self) -> Int[np.ndarray, " p"]:
        return self.corners[np.arange(len(self.corners)), self.weights.argmax(axis=1)]


def at_vertices(mesh: Mesh, vertices: Int[np.ndarray, " p"]) -> SurfacePoints:
    """Vertices as points on the surface, each in one of its faces."""
    face_of = np.full(len(mesh.vertices), -1)
    face_of[mesh.faces] = np.arange(len(mesh.faces))[:, None]
    faces, corners = face_of[vertices], np.repeat(vertices[:, None], 3, axis=1)
    corners[faces >= 0] = mesh.faces[faces[faces >= 0]]
    return SurfacePoints(faces, corners, np.eye(3)[(corners == vertices[:, None]).argmax(axis=1)])


def points_near(mesh: Mesh, points: Float[np.ndarray, "p 3"], start: Int[np.ndarray, " p"]) -> SurfacePoints:
    """The closest spot to each point that a short walk from its `start` vertex reaches."""
    faces, corners = np.full(len(start), -1), np.repeat(start[:, None], 3, axis=1)
    weights = np.tile([1.0, 0.0, 0.0], (len(start), 1))
    if not mesh.is_point_cloud:
        found, found_weights = locate(mesh, points, start)
        on_face = found >= 0
        faces, corners[on_face], weights[on_face] = found, mesh.faces[found[on_face]], found_weights[on_face]
    return SurfacePoints(faces, corners, weights)


def closest_points(mesh: Mesh, points: Float[np.ndarray, "p 3"]) -> SurfacePoints:
    """The closest spot of the whole surface to each point."""
    from scipy.spatial import KDTree

    usable = np.isfinite(mesh.vertices).all(axis=1)
    if not mesh.is_point_cloud:
        usable &= np.bincount(mesh.faces.ravel(), minlength=len(usable)) > 0
    vertices = np.flatnonzero(usable)
    count = min(_STARTS, len(vertices))
    starts = vertices[KDTree(mesh.vertices[vertices]).query(points, count)[1].ravel()]
    repeated = np.repeat(points, count, axis=0)
    tried = points_near(mesh, repeated, starts)
    gaps = np.linalg.norm(tried.blend(mesh.vertices) - repeated, axis=1).reshape(-1, count)
    return tried.take(np.arange(len(points)) * count + gaps.argmin(axis=1))
