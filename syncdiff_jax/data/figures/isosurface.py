"""Marching tetrahedra: unlike cubes they have no ambiguous case, so the surface is always a manifold."""

from itertools import permutations

import numpy as np
from jaxtyping import Float

from syncdiff_jax.geometry.mesh import Mesh

# The triangles in a tetrahedron whose first 1, 2 or 3 corners are inside. Each of their vertices lies on
# an edge, given as (inside corner, outside corner).
_TRIANGLES = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


def isosurface(values: Float[np.ndarray, "x y z"]) -> Mesh:
    """The outward-wound boundary of the negative values, in grid units. The grid's rim must be positive."""
    flat = values.ravel()
    strides = np.array([values.shape[1] * values.shape[2], values.shape[2], 1])
    # A cell has one tetrahedron for each order in which to walk its three axes.
    offsets = np.array([np.cumsum([0, *strides[list(axes)]]) for axes in permutations(range(3))])
    cells = np.arange(flat.size).reshape(values.shape)[:-1, :-1, :-1].ravel()
    inside_corners = (flat < 0)[cells[:, None] + np.unique(offsets)].sum(axis=1)
    tetrahedra = (cells[inside_corners % 8 > 0, None, None] + offsets).reshape(-1, 4)
    tetrahedra = np.take_along_axis(tetrahedra, np.argsort(flat[tetrahedra], axis=1), axis=1)
    inside = (flat[tetrahedra] < 0).sum(axis=1)
    edges = np.concatenate(
        [tetrahedra[inside == count][:, table].reshape(-1, 3, 2) for count, table in _TRIANGLES.items()]
    )

    codes, faces = np.unique(edges[..., 0] * flat.size + edges[..., 1], return_inverse=True)
    faces = faces.reshape(-1, 3)
    inner, outer = np.divmod(codes, flat.size)
    start, end = (np.stack(np.unravel_index(nodes, values.shape), axis=1) for nodes in (inner, outer))
    # Keeping off the nodes leaves every triangle some area, and so a clear side.
    share = np.clip(flat[inner] / (flat[inner] - flat[outer]), 0.01, 0.99)
    vertices = start + share[:, None] * (end - start)
    inward = np.sum(Mesh(vertices, faces).face_normals() * (end - start)[faces[:, 0]], axis=1) < 0
    return Mesh(vertices, np.where(inward[:, None], faces[:, ::-1], faces))
