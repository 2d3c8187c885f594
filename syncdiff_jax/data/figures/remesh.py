"""Edge collapses that keep a closed mesh a manifold of the same genus.

A quadric simplifier gives neither that guarantee nor even triangles.
"""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from syncdiff_jax.geometry.mesh import Mesh


def collapse_short_edges(
    mesh: Mesh, scale: Float[np.ndarray, " n"], most: int, rng: np.random.Generator
) -> Mesh:
    """Removes up to `most` vertices, by collapsing a random choice of edges that are short for `scale`."""
    count = len(mesh.vertices)
    tails, heads = mesh.faces.ravel(), mesh.faces[:, [1, 2, 0]].ravel()
    adjacency = sparse.csr_array((np.ones(len(tails)), (tails, heads)), shape=(count, count))
    a, b = tails[tails < heads], heads[tails < heads]
    lengths = np.linalg.norm(mesh.vertices[a] - mesh.vertices[b], axis=1) / (scale[a] + scale[b])
    shortest = np.argsort(lengths * rng.uniform(0.8, 1.2, len(a)))[: len(a) // 3]
    a, b = a[shortest], b[shortest]
    # With a third common neighbour, a collapse would pinch the surface.
    safe = adjacency[a].multiply(adjacency[b]).sum(axis=1) == 2
    a, b = a[safe], b[safe]

    chosen = np.flatnonzero(_apart(a, b, adjacency))[:most]
    a, b = a[chosen], b[chosen]
    vertices = mesh.vertices.copy()
    vertices[a] = (vertices[a] + vertices[b]) / 2
    kept = np.ones(count, dtype=bool)
    kept[b] = False
    new_index = np.cumsum(kept) - 1
    new_index[b] = new_index[a]
    faces = new_index[mesh.faces]
    return Mesh(vertices[kept], faces[(faces != faces[:, [1, 2, 0]]).all(axis=1)])


def _apart(
    a: Int[np.ndarray, " e"], b: Int[np.ndarray, " e"], adjacency: sparse.csr_array
) -> Bool[np.ndarray, " e"]:
    """Picks edges (a, b), earlier ones first, of which no two touch or have adjacent ends."""
    count = adjacency.shape[0]
    chosen = np.zeros(len(a), dtype=bool)
    waiting = np.arange(len(a))
    while len(waiting):
        first = np.full(count, len(a))
        np.minimum.at(first, a[waiting], waiting)
        np.minimum.at(first, b[waiting], waiting)
        first_nearby = np.minimum.reduceat(first[adjacency.indices], adjacency.indptr[:-1])
        winners = waiting[np.minimum(first_nearby[a[waiting]], first_nearby[b[waiting]]) == waiting]
        chosen[winners] = True
        taken = np.zeros(count)
        taken[a[winners]] = taken[b[winners]] = 1
        blocked = adjacency @ taken > 0
        waiting = waiting[~(blocked[a[waiting]] | blocked[b[waiting]])]
    return chosen
