"""How faces join. Side `3 * f + k` of a face list runs from corner k of face f to its next corner."""

import numpy as np
from jaxtyping import Bool, Float, Int

from syncdiff_jax.geometry.groups import group_rows, in_blocks, linked_groups, without_gaps
from syncdiff_jax.geometry.mesh import Mesh


def sides(faces: Int[np.ndarray, "f 3"]) -> Int[np.ndarray, "sides 2"]:
    return faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)


def edge_codes(ends: Int[np.ndarray, "e 2"]) -> Int[np.ndarray, " e"]:
    """A number for each edge that does not depend on its direction."""
    first, second = ends.astype(np.int64, copy=False).T
    return np.minimum(first, second) << 32 | np.maximum(first, second)


def edge_lengths(vertices: Float[np.ndarray, "n 3"], ends: Int[np.ndarray, "e 2"]) -> Float[np.ndarray, " e"]:
    blocks = (ends[block] for block in in_blocks(len(ends)))
    return np.concatenate([np.linalg.norm(vertices[e[:, 0]] - vertices[e[:, 1]], axis=1) for e in blocks])


def faces_per_side(faces: Int[np.ndarray, "f 3"]) -> Int[np.ndarray, " sides"]:
    """1 on a boundary, 2 inside a surface, and more on a non-manifold edge."""
    _, edge, counts = np.unique(edge_codes(sides(faces)), return_inverse=True, return_counts=True)
    return counts[edge]


def boundary_sides(faces: Int[np.ndarray, "f 3"]) -> Int[np.ndarray, "b 2"]:
    """The ends of the sides that no other face has."""
    codes = edge_codes(sides(faces))
    ordered = np.sort(codes)
    differs = np.r_[True, ordered[1:] != ordered[:-1], True]
    single = ordered[differs[:-1] & differs[1:]] if len(codes) else codes
    on_boundary = np.zeros(faces.max(initial=0) + 1, bool)
    on_boundary[single >> 32] = on_boundary[single & 0xFFFFFFFF] = True
    near = sides(faces[on_boundary[faces].any(axis=1)])
    return near[np.isin(edge_codes(near), single)]


def twin_sides(faces: Int[np.ndarray, "f 3"]) -> Int[np.ndarray, "e 2"]:
    """The two sides of each edge that has exactly two faces."""
    codes = edge_codes(sides(faces))
    order = np.argsort(codes)
    same = np.concatenate([[False], np.diff(codes[order]) == 0, [False]])
    first = np.flatnonzero(same[1:-1] & ~same[:-2] & ~same[2:])
    return np.sort(np.stack([order[first], order[first + 1]], axis=1), axis=1)


def mean_normals(mesh: Mesh) -> Float[np.ndarray, "n 3"]:
    """Unit means of the faces' normals, by area; zero for a vertex in no face."""
    corners, count = mesh.faces.ravel(), len(mesh.vertices)
    sums = np.stack([np.bincount(corners, np.repeat(axis, 3), count) for axis in mesh.face_normals().T], 1)
    return sums / np.maximum(np.linalg.norm(sums, axis=1, keepdims=True), 1e-300)


def face_components(faces: Int[np.ndarray, "f 3"]) -> Int[np.ndarray, " f"]:
    """Numbers the pieces of faces that share vertices, from 0 and without gaps."""
    labels = linked_groups(int(faces.max(initial=0)) + 1, faces[:, [0, 1, 1, 2]].reshape(-1, 2))
    return without_gaps(labels[faces[:, 0]])


def boundary_count(faces: Int[np.ndarray, "f 3"]) -> int:
    boundary = boundary_sides(faces)
    return len(np.unique(linked_groups(faces.max(initial=0) + 1, boundary)[boundary[:, 0]]))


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
