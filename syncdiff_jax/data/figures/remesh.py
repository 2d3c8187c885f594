"""Changes to a closed mesh's connectivity that keep it a manifold of the same genus.

A quadric simplifier gives neither that guarantee nor even triangles. Each step here edits at once as many
edges as do not disturb one another.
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


def flip_edges(mesh: Mesh) -> Mesh:
    """Flips edges whose two opposite angles sum to more than π, the worst first."""
    count = len(mesh.vertices)
    a, b, c = (np.roll(mesh.faces, -shift, axis=1).ravel() for shift in range(3))
    codes = np.minimum(a, b) * count + np.maximum(a, b)
    order = np.argsort(2 * codes + (a > b))
    left, right = order[0::2], order[1::2]
    u, v = mesh.vertices[a] - mesh.vertices[c], mesh.vertices[b] - mesh.vertices[c]
    cosines = np.einsum("ij,ij->i", u, v) / np.sqrt(np.einsum("ij,ij->i", u, u) * np.einsum("ij,ij->i", v, v))
    slack = cosines[left] + cosines[right]
    worst = np.flatnonzero(slack < -1e-6)
    worst = worst[np.argsort(slack[worst])]
    left, right = left[worst], right[worst]
    diagonals = np.minimum(c[left], c[right]) * count + np.maximum(c[left], c[right])
    is_new = codes[order[np.searchsorted(codes[order], diagonals).clip(max=len(order) - 1)]] != diagonals
    left, right = left[is_new], right[is_new]

    # Of the flips that share a vertex, only the first is made.
    quads = np.stack([a[left], c[right], b[left], c[left]], axis=1)
    rank = np.arange(len(quads))[:, None]
    first = np.full(count, len(quads))
    np.minimum.at(first, quads, rank)
    chosen = (first[quads] == rank).all(axis=1)
    faces = mesh.faces.copy()
    faces[left[chosen] // 3] = quads[chosen][:, [0, 1, 3]]
    faces[right[chosen] // 3] = quads[chosen][:, [1, 2, 3]]
    return Mesh(mesh.vertices, faces)


def subdivide(mesh: Mesh) -> Mesh:
    """Splits each triangle in four, at the midpoints of its edges."""
    count = len(mesh.vertices)
    tails, heads = mesh.faces, mesh.faces[:, [1, 2, 0]]
    codes, edge = np.unique(np.minimum(tails, heads) * count + np.maximum(tails, heads), return_inverse=True)
    midpoints = (mesh.vertices[codes // count] + mesh.vertices[codes % count]) / 2
    corners = np.hstack([mesh.faces, count + edge.reshape(-1, 3)])
    faces = corners[:, [0, 3, 5, 1, 4, 3, 2, 5, 4, 3, 4, 5]].reshape(-1, 3)
    return Mesh(np.vstack([mesh.vertices, midpoints]), faces)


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
