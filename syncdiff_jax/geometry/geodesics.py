"""Distances along a mesh's edges, in memory linear in its size."""

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int
from scipy.sparse.csgraph import dijkstra

from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.operators import Operators

_TABLE_ENTRIES = 2**19
# Search radii at unit area. Nearly every query is short, and a bounded search visits few vertices.
_RADII = (0.045, 0.065, 0.1, 0.2, 0.4, np.inf)


def edge_graph(operators: Operators) -> scipy.sparse.csr_array:
    """Edge lengths, in both directions. They are the mesh's own, so cut seams change no distance."""
    return _graph(operators.vertices, operators.mesh.edges() if len(operators.faces) else operators.edges)


def geodesic_distances(
    shape: Operators | Mesh, starts: Int[np.ndarray, " q"], ends: Int[np.ndarray, " q"]
) -> Float[np.ndarray, " q"]:
    """Dijkstra's distance for each query; between components, where there is none, the straight line.

    A mesh is measured at unit area, as its operators would be.
    """
    if isinstance(shape, Mesh):
        vertices = shape.vertices / np.sqrt(np.nansum(shape.face_areas()))
        graph = _graph(vertices, shape.edges())
    else:
        vertices, graph = shape.vertices, edge_graph(shape)
    straight = np.linalg.norm(vertices[starts] - vertices[ends], axis=1)
    distances = np.where(starts == ends, 0, np.inf)
    chunk = max(1, _TABLE_ENTRIES // len(vertices))
    for radius in _RADII:
        pending = np.flatnonzero(np.isinf(distances))
        # A start with a query that is surely beyond this radius waits for a larger one.
        pending = pending[~np.isin(starts[pending], starts[pending[straight[pending] > radius]])]
        pending = pending[np.argsort(starts[pending], kind="stable")]
        sources, rows = np.unique(starts[pending], return_inverse=True)
        for first in range(0, len(sources), chunk):
            table = dijkstra(graph, indices=sources[first : first + chunk], limit=radius)
            here = slice(*np.searchsorted(rows, [first, first + chunk]))
            distances[pending[here]] = table[rows[here] - first, ends[pending[here]]]
    return np.where(np.isinf(distances), straight, distances)


def _graph(vertices: Float[np.ndarray, "n 3"], edges: Int[np.ndarray, "e 2"]) -> scipy.sparse.csr_array:
    tails, heads = edges.T.ravel(), edges.T[::-1].ravel()
    # No path leads through a vertex that has no position.
    lengths = np.nan_to_num(np.linalg.norm(vertices[tails] - vertices[heads], axis=1), nan=np.inf)
    return scipy.sparse.csr_array((lengths.astype(np.float64), (tails, heads)), shape=(len(vertices),) * 2)
