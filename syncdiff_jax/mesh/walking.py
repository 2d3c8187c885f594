"""Finding places by moving along a surface, which never jumps to a limb that merely touches."""

import numpy as np
from jaxtyping import Float, Int

from syncdiff_jax.formats.lines import starts
from syncdiff_jax.mesh.topology import edge_lengths
from syncdiff_jax.mesh.types import Mesh

_MAX_STEPS = 6


def nearest_along_edges(mesh: Mesh, seeds: Int[np.ndarray, " seeds"]) -> Int[np.ndarray, " n"]:
    """For each vertex, the seed with the shortest path to it. Every component needs a seed."""
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import dijkstra

    edges = mesh.edges()
    graph = csr_matrix((edge_lengths(mesh.vertices, edges), tuple(edges.T)), shape=(len(mesh.vertices),) * 2)
    _, _, nearest = dijkstra(graph, directed=False, indices=seeds, min_only=True, return_predecessors=True)
    return nearest.astype(np.int64)


def locate(
    mesh: Mesh, points: Float[np.ndarray, "p 3"], start: Int[np.ndarray, " p"]
) -> tuple[Int[np.ndarray, " p"], Float[np.ndarray, "p 3"]]:
    """The face and barycentric weights of each point's closest spot, walking from its `start` vertex.

    The face is −1 where that vertex is in none with an area.
    """
    valence = np.bincount(mesh.faces.ravel(), minlength=len(mesh.vertices))
    faces_by_vertex, first = np.argsort(mesh.faces.ravel(), kind="stable") // 3, starts(valence)
    faces, weights = np.full(len(points), -1), np.zeros((len(points), 3))
    best = np.full(len(points), np.inf)
    at, walking = start.copy(), np.arange(len(points))
    for _ in range(_MAX_STEPS):
        rows = walking
        for slot in range(valence.max()):
            rows = rows[valence[at[rows]] > slot]
            if len(rows) == 0:
                break
            tried = faces_by_vertex[first[at[rows]] + slot]
            with np.errstate(invalid="ignore", divide="ignore"):
                offsets = mesh.vertices[mesh.faces[tried]] - points[rows, None]
                tried_weights, distance = _closest_on_triangles(offsets)
            closer = distance < best[rows]
            better = rows[closer]
            faces[better], weights[better], best[better] = (
                tried[closer],
                tried_weights[closer],
                distance[closer],
            )
        # A spot on the rim of a vertex's faces may have a closer one beyond it.
        on_rim = (weights[walking] * (mesh.faces[faces[walking]] == at[walking, None])).sum(axis=1) == 0
        walking = walking[on_rim & (faces[walking] >= 0)]
        if len(walking) == 0:
            break
        at[walking] = mesh.faces[faces[walking], weights[walking].argmax(axis=1)]
    return faces, weights


def _closest_on_triangles(
    corners: Float[np.ndarray, "p 3 3"],
) -> tuple[Float[np.ndarray, "p 3"], Float[np.ndarray, " p"]]:
    """The weights of each triangle's closest point to the origin, and its squared distance."""
    following = corners[:, [1, 2, 0]]
    spans = np.cross(following, corners[:, [2, 0, 1]])
    weights = np.einsum("pcd,pd->pc", spans, spans.sum(axis=1))
    outside = np.flatnonzero((weights <= 0).any(axis=1))
    start, along = corners[outside], (following - corners)[outside]
    share = np.clip(-np.vecdot(start, along) / np.vecdot(along, along), 0, 1)
    nearest = start + share[..., None] * along
    side = np.vecdot(nearest, nearest).argmin(axis=1)
    share = share[np.arange(len(outside)), side]
    weights[outside] = 0
    weights[outside, side], weights[outside, (side + 1) % 3] = 1 - share, share
    weights /= weights.sum(axis=1, keepdims=True)
    spot = np.einsum("pc,pcd->pd", weights, corners)
    return weights, np.vecdot(spot, spot)
