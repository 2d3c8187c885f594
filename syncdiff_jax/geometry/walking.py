"""Finding places by moving along a surface, which never jumps to a limb that merely touches."""

import numpy as np
from jaxtyping import Float, Int

from syncdiff_jax.geometry.groups import in_blocks
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.topology import edge_lengths
from syncdiff_jax.io.meshes.lines import starts

SHORT_WALK = 6


def nearest_along_edges(mesh: Mesh, seeds: Int[np.ndarray, " seeds"]) -> Int[np.ndarray, " n"]:
    """For each vertex, the seed with the shortest path to it. Every component needs a seed."""
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import dijkstra

    edges = mesh.edges()
    graph = csr_matrix((edge_lengths(mesh.vertices, edges), tuple(edges.T)), shape=(len(mesh.vertices),) * 2)
    _, _, nearest = dijkstra(graph, directed=False, indices=seeds, min_only=True, return_predecessors=True)
    return nearest.astype(np.int64)


def locate(
    mesh: Mesh, points: Float[np.ndarray, "p 3"], start: Int[np.ndarray, " p"], steps: int = SHORT_WALK
) -> tuple[Int[np.ndarray, " p"], Float[np.ndarray, "p 3"]]:
    """The face and barycentric weights of each point's closest spot, walking from its `start` vertex.

    The face is −1 where that vertex is in none with an area.
    """
    valence = np.bincount(mesh.faces.ravel(), minlength=len(mesh.vertices))
    faces_by_vertex, first = np.argsort(mesh.faces.ravel(), kind="stable") // 3, starts(valence)
    found = [
        _walk(mesh, valence, faces_by_vertex, first, points[block], start[block], steps)
        for block in in_blocks(len(points))
    ]
    return np.concatenate([faces for faces, _ in found]), np.concatenate([weights for _, weights in found])


def _walk(
    mesh: Mesh,
    valence: Int[np.ndarray, " n"],
    faces_by_vertex: Int[np.ndarray, " corners"],
    first: Int[np.ndarray, " n"],
    points: Float[np.ndarray, "p 3"],
    start: Int[np.ndarray, " p"],
    steps: int,
) -> tuple[Int[np.ndarray, " p"], Float[np.ndarray, "p 3"]]:
    faces, weights = np.full(len(points), -1), np.zeros((len(points), 3))
    best = np.full(len(points), np.inf)
    at, walking = start.copy(), np.arange(len(points))
    for _ in range(steps):
        walking = walking[valence[at[walking]] > 0]
        counts = valence[at[walking]]
        rows, heads = np.repeat(walking, counts), starts(counts)
        tried = faces_by_vertex[np.repeat(first[at[walking]] - heads, counts) + np.arange(len(rows))]
        with np.errstate(invalid="ignore", divide="ignore"):
            offsets = mesh.vertices.take(mesh.faces.take(tried, 0), 0) - points.take(rows, 0)[:, None]
            tried_weights, distance = closest_on_triangles(offsets)
        least = np.repeat(np.fmin.reduceat(distance, heads), counts)
        # Backwards, so that the first of equally close faces is written last.
        closer = np.flatnonzero((distance == least) & (distance < best[rows]))[::-1]
        better = rows[closer]
        faces[better], weights[better], best[better] = tried[closer], tried_weights[closer], distance[closer]
        # A spot on the border of a vertex's faces may have a closer one beyond it.
        on_border = (weights[walking] * (mesh.faces[faces[walking]] == at[walking, None])).sum(axis=1) == 0
        walking = walking[on_border & np.isin(walking, better)]
        if len(walking) == 0:
            break
        at[walking] = mesh.faces[faces[walking], weights[walking].argmax(axis=1)]
    return faces, weights


def closest_on_triangles(
    corners: Float[np.ndarray, "p 3 3"],
) -> tuple[Float[np.ndarray, "p 3"], Float[np.ndarray, " p"]]:
    """The weights of each triangle's closest point to the origin, and its squared distance."""
    a, b, c = np.ascontiguousarray(corners.transpose(1, 2, 0))
    u, v = b - a, c - a
    uu, uv, vv, ua, va = (np.einsum("dp,dp->p", *pair) for pair in ((u, u), (u, v), (v, v), (u, a), (v, a)))
    # The closest point is a + su + tv, on one of the three sides or within them.
    zero, determinant = np.zeros(len(corners)), uu * vv - uv**2
    across = np.clip((ua - va + uu - uv) / (uu - 2 * uv + vv), 0, 1)
    s = np.stack([np.clip(-ua / uu, 0, 1), zero, 1 - across, (uv * va - vv * ua) / determinant])
    t = np.stack([zero, np.clip(-va / vv, 0, 1), across, (uv * ua - uu * va) / determinant])
    excess = np.fmin(s * (s * uu + 2 * (t * uv + ua)) + t * (t * vv + 2 * va), np.inf)
    within = (s[3] > 0) & (t[3] > 0) & (s[3] + t[3] < 1)
    place = np.where(within, 3, excess[:3].argmin(axis=0)), np.arange(len(corners))
    s, t = s[place], t[place]
    spot = a + s * u + t * v
    return np.stack([np.where(place[0] == 2, 0, 1 - s - t), s, t], axis=1), np.einsum("dp,dp->p", spot, spot)
