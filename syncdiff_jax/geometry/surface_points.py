"""Places on a surface that are finer than its vertices."""

from dataclasses import dataclass
from itertools import chain

import numpy as np
from jaxtyping import Float, Int

from syncdiff_jax.geometry.groups import lowest_in_groups
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.walking import SHORT_WALK, closest_on_triangles, locate

# So many points at a time, since one that is far from the surface is about as far from many faces.
_POINTS_AT_ONCE = 512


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


def points_near(
    mesh: Mesh, points: Float[np.ndarray, "p 3"], start: Int[np.ndarray, " p"], steps: int = SHORT_WALK
) -> SurfacePoints:
    """The closest spot to each point that a short walk from its `start` vertex reaches."""
    faces, corners = np.full(len(start), -1), np.repeat(start[:, None], 3, axis=1)
    weights = np.tile([1.0, 0.0, 0.0], (len(start), 1))
    if not mesh.is_point_cloud:
        found, found_weights = locate(mesh, points, start, steps)
        on_face = found >= 0
        faces, corners[on_face], weights[on_face] = found, mesh.faces[found[on_face]], found_weights[on_face]
    return SurfacePoints(faces, corners, weights)


def closest_points(mesh: Mesh, points: Float[np.ndarray, "p 3"]) -> SurfacePoints:
    """The closest spot of the whole surface to each point, exactly."""
    from scipy.spatial import KDTree

    is_usable = np.isfinite(mesh.vertices).all(axis=1)
    faces = np.flatnonzero(is_usable[mesh.faces].all(axis=1))
    vertices = np.unique(mesh.faces[faces]) if len(faces) else np.flatnonzero(is_usable)
    bounds, nearest = KDTree(mesh.vertices[vertices]).query(points)
    found = at_vertices(mesh, vertices[nearest])
    corners = mesh.vertices[mesh.faces[faces]]
    centres = corners.mean(axis=1)
    radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1, initial=0)
    # A face can beat the best so far only if its bounding sphere does. Faces of like size share a tree.
    sizes = np.ceil(np.log2(np.maximum(radii, np.median(radii)) + 1e-300)) if len(faces) else radii
    for size in np.unique(sizes):
        some = np.flatnonzero(sizes == size)
        tree, reach = KDTree(centres[some]), radii[some].max()
        for start in range(0, len(points), _POINTS_AT_ONCE):
            block = slice(start, start + _POINTS_AT_ONCE)
            lists = tree.query_ball_point(points[block], bounds[block] + reach, return_sorted=False)
            rows = start + np.repeat(np.arange(len(lists)), [len(each) for each in lists])
            tried = some[np.fromiter(chain.from_iterable(lists), np.int64, len(rows))]
            with np.errstate(invalid="ignore", divide="ignore"):
                weights, squares = closest_on_triangles(corners[tried] - points[rows, None])
            closer = np.flatnonzero(squares < bounds[rows] ** 2)
            best = closer[lowest_in_groups(rows[closer], squares[closer])] if len(closer) else closer
            at, face = rows[best], faces[tried[best]]
            found.faces[at], found.corners[at], found.weights[at] = face, mesh.faces[face], weights[best]
            bounds[at] = np.sqrt(squares[best])
    return found
