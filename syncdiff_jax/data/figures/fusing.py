"""Fusing two parts of a surface where they nearly touch, as a scanner does."""

import numpy as np
from jaxtyping import Bool, Int
from scipy.spatial import KDTree

from syncdiff_jax.geometry.mesh import Mesh

# The radii of the openings to try. The last takes one vertex, whose boundary is always a simple loop.
_RADII = (0.022, 0.015, 0.008, 0.0)


def weld(
    mesh: Mesh, part: Bool[np.ndarray, " n"], other: Bool[np.ndarray, " n"]
) -> tuple[Mesh, Int[np.ndarray, " n"]]:
    """Opens two parts where they are closest and joins the boundaries, which raises the genus by one.

    Returns:
        The new mesh, and its vertex for each old one. A removed vertex goes to the nearest on its boundary.
    """
    gaps, nearest = KDTree(mesh.vertices[other]).query(mesh.vertices[part])
    contacts = np.flatnonzero(part)[gaps.argmin()], np.flatnonzero(other)[nearest[gaps.argmin()]]
    (removed_a, boundary_a), (removed_b, boundary_b) = (
        _opening(mesh, contacts[0], part),
        _opening(mesh, contacts[1], other),
    )
    kept = ~(removed_a | removed_b)
    new_index = np.cumsum(kept) - 1
    for removed, boundary in ((removed_a, boundary_a), (removed_b, boundary_b)):
        new_index[removed] = new_index[
            boundary[KDTree(mesh.vertices[boundary]).query(mesh.vertices[removed])[1]]
        ]
    faces = np.vstack([mesh.faces[kept[mesh.faces].all(axis=1)], _tube(mesh, boundary_a, boundary_b[::-1])])
    return Mesh(mesh.vertices[kept], new_index[faces]), new_index


def _opening(
    mesh: Mesh, centre: np.integer, part: Bool[np.ndarray, " n"]
) -> tuple[Bool[np.ndarray, " n"], Int[np.ndarray, " boundary"]]:
    """The vertices of a disc around `centre`, and its boundary in the order in which its faces wind."""
    distances = np.where(part, np.linalg.norm(mesh.vertices - mesh.vertices[centre], axis=1), np.inf)
    for radius in _RADII:
        removed = distances <= radius
        disc = mesh.faces[removed[mesh.faces].any(axis=1)]
        edges = set(map(tuple, disc[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2).tolist()))
        border = sorted((a, b) for a, b in edges if (b, a) not in edges)
        following = dict(border)
        boundary = [border[0][0]]
        while following[boundary[-1]] not in boundary:
            boundary.append(following[boundary[-1]])
        if len(boundary) == len(border):
            break
    removed[disc] = True
    removed[boundary] = False
    return removed, np.array(boundary)


def _tube(mesh: Mesh, a: Int[np.ndarray, " a"], b: Int[np.ndarray, " b"]) -> Int[np.ndarray, "f 3"]:
    """Triangles between two loops that run the same way, with the least twist."""
    facing = np.arange(len(a)) * len(b) // len(a)
    twists = [np.roll(b, -shift) for shift in range(len(b))]
    b = min(twists, key=lambda loop: np.sum((mesh.vertices[a] - mesh.vertices[loop[facing]]) ** 2))
    faces, i, j = [], 0, 0
    while i < len(a) or j < len(b):
        here_a, here_b = a[i % len(a)], b[j % len(b)]
        if (i + 0.5) / len(a) <= (j + 0.5) / len(b):
            i += 1
            faces.append((here_a, a[i % len(a)], here_b))
        else:
            j += 1
            faces.append((here_a, b[j % len(b)], here_b))
    return np.array(faces)
