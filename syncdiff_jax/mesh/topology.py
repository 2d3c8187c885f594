"""How faces join. Side `3 * f + k` of a face list runs from corner k of face f to its next corner."""

import numpy as np
from jaxtyping import Bool, Float, Int

from syncdiff_jax.mesh.groups import group_rows, linked_groups
from syncdiff_jax.mesh.types import Mesh


def sides(faces: Int[np.ndarray, "f 3"]) -> Int[np.ndarray, "sides 2"]:
    return faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)


def edge_codes(ends: Int[np.ndarray, "e 2"]) -> Int[np.ndarray, " e"]:
    """A number for each edge that does not depend on its direction."""
    first, second = ends.astype(np.int64).T
    return np.minimum(first, second) << 32 | np.maximum(first, second)


def edge_lengths(vertices: Float[np.ndarray, "n 3"], ends: Int[np.ndarray, "e 2"]) -> Float[np.ndarray, " e"]:
    return np.linalg.norm(vertices[ends[:, 0]] - vertices[ends[:, 1]], axis=1)


def faces_per_side(faces: Int[np.ndarray, "f 3"]) -> Int[np.ndarray, " sides"]:
    """1 on a boundary, 2 inside a surface, and more on a non-manifold edge."""
    _, edge, counts = np.unique(edge_codes(sides(faces)), return_inverse=True, return_counts=True)
    return counts[edge]


def twin_sides(faces: Int[np.ndarray, "f 3"]) -> Int[np.ndarray, "e 2"]:
    """The two sides of each edge that has exactly two faces."""
    codes = edge_codes(sides(faces))
    order = np.argsort(codes)
    same = np.concatenate([[False], np.diff(codes[order]) == 0, [False]])
    first = np.flatnonzero(same[1:-1] & ~same[:-2] & ~same[2:])
    return np.sort(np.stack([order[first], order[first + 1]], axis=1), axis=1)


def face_components(faces: Int[np.ndarray, "f 3"]) -> Int[np.ndarray, " f"]:
    """Numbers the pieces of faces that share vertices, from 0 and without gaps."""
    labels = linked_groups(int(faces.max(initial=0)) + 1, faces[:, [0, 1, 1, 2]].reshape(-1, 2))
    return np.unique(labels[faces[:, 0]], return_inverse=True)[1]


def largest_piece(mesh: Mesh) -> Int[np.ndarray, "f 3"]:
    """The faces of the component with the most area."""
    if not len(mesh.faces):
        return mesh.faces
    pieces = face_components(mesh.faces)
    return mesh.faces[pieces == np.bincount(pieces, mesh.face_areas()).argmax()]


def has_three_corners(faces: Int[np.ndarray, "f 3"]) -> Bool[np.ndarray, " f"]:
    return (faces != faces[:, [1, 2, 0]]).all(axis=1)


def distinct_faces(faces: Int[np.ndarray, "f 3"]) -> Int[np.ndarray, "kept 3"]:
    """Keeps the first face on each set of three different vertices."""
    faces = faces[has_three_corners(faces)]
    return faces[group_rows(np.sort(faces, axis=1))[0]]


def without_folds(faces: Int[np.ndarray, "f 3"]) -> Int[np.ndarray, "kept 3"]:
    """Drops both faces of each pair that an edge collapse has laid on top of each other.

    Keeping one would leave a fin on a non-manifold edge. It stays only where it holds the surface together.
    """
    faces = faces[has_three_corners(faces)]
    first, group = group_rows(np.sort(faces, axis=1))
    if len(first) == len(faces):
        return faces
    unfolded = faces[first[np.bincount(group) % 2 == 1]]
    if len(unfolded) and face_components(unfolded).max() == face_components(faces).max():
        return unfolded
    return faces[first]


def merge_linked(count: int, links: Int[np.ndarray, "links 2"]) -> Int[np.ndarray, " n"]:
    """For each vertex, the lowest one that a chain of links joins it to."""
    labels = linked_groups(count, links)
    return np.unique(labels, return_index=True)[1][labels]
