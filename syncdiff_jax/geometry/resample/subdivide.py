"""Midpoint subdivision, which adds vertices without changing the surface."""

import numpy as np

from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.topology import edge_codes, edge_lengths, sides

# Corners 0 to 2, then the midpoints of the sides that start at them.
_QUARTERS = np.array([[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]])


def subdivide(mesh: Mesh, max_new_vertices: int) -> Mesh:
    """Splits every edge, or only the longest if there are too many. The old vertices come first."""
    edges = mesh.edges()
    edges = edges[np.sort(np.argsort(-edge_lengths(mesh.vertices, edges), kind="stable")[:max_new_vertices])]
    codes = edge_codes(edges)

    def midpoints(faces: np.ndarray) -> np.ndarray:
        wanted = edge_codes(sides(faces))
        place = np.searchsorted(codes, wanted) % len(codes)
        return np.where(codes[place] == wanted, place + len(mesh.vertices), -1).reshape(-1, 3)

    middle = midpoints(mesh.faces)
    all_split = (middle >= 0).all(axis=1)
    quarters = np.hstack([mesh.faces, middle])[all_split][:, _QUARTERS].reshape(-1, 3)
    faces = mesh.faces[~all_split]
    for _ in range(2):
        middle = midpoints(faces)
        rows = np.flatnonzero((middle >= 0).any(axis=1))
        side = middle[rows].argmax(axis=1)
        start, end, apex = (faces[rows, (side + step) % 3] for step in range(3))
        halves = np.stack([start, middle[rows, side], apex, middle[rows, side], end, apex], axis=1)
        faces = np.concatenate([np.delete(faces, rows, axis=0), halves.reshape(-1, 3)])
    vertices = np.concatenate([mesh.vertices, mesh.vertices[edges].mean(axis=1)])
    return Mesh(vertices, np.concatenate([quarters, faces]))
