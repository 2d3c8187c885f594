"""Taking the folds out of a mesh that lies on a surface.

Smoothing cannot do it in creases and between fingers, where the neighbours' mean is itself in a fold. So the
corners of folded triangles try random spots of the surface among their neighbours, and keep the best.
"""

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float, Int

from syncdiff_jax.geometry.mesh import Mesh, unit
from syncdiff_jax.geometry.surface_points import SurfacePoints, points_near

_ROUNDS, _TRIES = 40, 4
# At unit area. A vertex farther than this from the surface has no counterpart on it.
_NEAR = 0.01
# A triangle is folded if less of its area than this faces the surface's way, and has room at the second.
_FOLDED, _ROOMY = 0.08, 0.25
# The price of stretching a triangle's sides, beside that of a fold.
_TENSION = 0.02


def unfolded(
    fit: Mesh, landings: SurfacePoints, surface: Mesh, on_boundary: Bool[np.ndarray, " n"]
) -> tuple[Float[np.ndarray, "m 3"], SurfacePoints]:
    """Puts the vertices on the surface, but for those that are far from it or land on its boundary."""
    if fit.is_point_cloud or surface.is_point_cloud:
        return fit.vertices, landings
    faces, spots, rng = fit.faces, landings.blend(surface.vertices), np.random.default_rng(0)
    is_over = landings.blend(on_boundary.astype(float)) < 0.99
    is_over &= np.linalg.norm(spots - fit.vertices, axis=1) < _NEAR
    normals, before = unit(surface.face_normals()), fit.vertices[faces]
    areas, sides = 2 * fit.face_areas() + 1e-20, _squared_sides(before) + 1e-20
    # Each vertex's position, and the surface's normal there.
    state = np.stack([np.where(is_over[:, None], spots, fit.vertices), normals[landings.faces]], axis=1)
    around = scipy.sparse.csr_array(
        (np.ones(faces.size), (faces.ravel(), np.arange(faces.size) // 3)), (len(state), len(faces))
    )
    links = around @ around.T

    def facing(
        corners: Float[np.ndarray, "f 3 2 3"], which: Int[np.ndarray, " f"]
    ) -> Float[np.ndarray, " f"]:
        return np.vecdot(_crossed(corners[:, :, 0]), unit(corners[:, :, 1].sum(axis=1))) / areas[which]

    def costs(vertices: Int[np.ndarray, " v"], tried: Float[np.ndarray, "v 2 3"]) -> Float[np.ndarray, " v"]:
        rows, which = around[vertices].nonzero()
        is_own = faces[which] == vertices[rows, None]
        corners = np.where(is_own[..., None, None], tried[rows, None], state[faces[which]])
        tension = _TENSION * _squared_sides(corners[:, :, 0]) / sides[which]
        return np.bincount(rows, np.maximum(_ROOMY - facing(corners, which), 0) + tension)

    is_covered = is_over[faces].all(axis=1)
    suspects = np.flatnonzero(is_covered)
    for index in range(_ROUNDS):
        folded = suspects[is_covered[suspects] & (facing(state[faces[suspects]], suspects) < _FOLDED)]
        if not len(folded):
            break
        # Every other round, their neighbours make room too.
        wanted = np.unique(links[faces[folded].ravel()].indices if index % 2 else faces[folded])
        moving = _apart(links, wanted[is_over[wanted]], rng)
        found = _spots_among(links[np.tile(moving, _TRIES)], state[:, 0], landings, surface, rng)
        tried = np.vstack([state[moving], np.stack([found.blend(surface.vertices), normals[found.faces]], 1)])
        best = costs(np.tile(moving, _TRIES + 1), tried).reshape(-1, len(moving)).argmin(axis=0)
        moved, chosen = moving[best > 0], (best * len(moving) + np.arange(len(moving)))[best > 0]
        state[moved], landings = tried[chosen], landings.with_rows(moved, found.take(chosen - len(moving)))
        suspects = np.union1d(folded, around[moved].indices)
    return state[:, 0], landings


def _apart(
    links: scipy.sparse.csr_array, vertices: Int[np.ndarray, " v"], rng: np.random.Generator
) -> Int[np.ndarray, " some"]:
    """Some of the vertices, of which no two share a triangle, so that all can move at once."""
    ranks, rows = np.zeros(links.shape[0]), links[vertices]
    ranks[vertices] = 1 + rng.permutation(len(vertices))
    return vertices[np.maximum.reduceat(ranks[rows.indices], rows.indptr[:-1]) == ranks[vertices]]


def _spots_among(
    neighbours: scipy.sparse.csr_array,
    points: Float[np.ndarray, "m 3"],
    landings: SurfacePoints,
    surface: Mesh,
    rng: np.random.Generator,
) -> SurfacePoints:
    """A random spot for each row. Its walk starts under any neighbour, so it can cross a crease."""
    neighbours.data = rng.random(neighbours.nnz) ** 4
    starts = neighbours.indices[neighbours.indptr[:-1] + rng.integers(np.diff(neighbours.indptr))]
    goals = neighbours @ points / neighbours.sum(axis=1)[:, None]
    return points_near(surface, goals, landings.take(starts).nearest_vertices)


def _crossed(corners: Float[np.ndarray, "f 3 3"]) -> Float[np.ndarray, "f 3"]:
    return np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])


def _squared_sides(corners: Float[np.ndarray, "f 3 3"]) -> Float[np.ndarray, " f"]:
    return ((corners - np.roll(corners, 1, axis=1)) ** 2).sum(axis=(1, 2))
