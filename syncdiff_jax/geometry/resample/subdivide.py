"""Splitting and flipping edges, which improve a mesh's triangles and keep its vertices."""

import numpy as np
from jaxtyping import Float

from syncdiff_jax.geometry.groups import lowest_in_groups
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.topology import edge_codes, edge_lengths, sides, twin_sides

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


def flip_edges(mesh: Mesh, rounds: int = 12) -> Mesh:
    """Flips edges that have a negative cotangent weight or a fold, unless that makes a new crease."""
    vertices, faces = mesh.vertices, mesh.faces.copy()
    for _ in range(rounds):
        twins = twin_sides(faces)
        (left, right), (left_side, right_side) = np.divmod(twins.T, 3)
        a, b, c = (faces[left, (left_side + step) % 3] for step in range(3))
        d = faces[right, (right_side + 2) % 3]
        pa, pb, pc, pd = vertices[[a, b, c, d], :]
        excess = _angle(pa - pc, pb - pc) + _angle(pa - pd, pb - pd) - np.pi
        crease = _angle(np.cross(pb - pa, pc - pa), np.cross(pd - pa, pb - pa))
        new_crease = _angle(np.cross(pa - pc, pd - pc), np.cross(pd - pc, pb - pc))
        gain = np.where(
            crease > 2.5, crease - new_crease - 0.5, np.where(new_crease < crease + 0.5, excess, 0)
        )
        new_edges = edge_codes(np.stack([c, d], axis=1))
        allowed = (faces[right, right_side] == b) & ~np.isin(new_edges, edge_codes(sides(faces)))
        wanted = np.flatnonzero((gain > 1e-6) & allowed & ((new_crease < 2.5) | (crease > 2.5)))
        if len(wanted) == 0:
            break
        # A face takes part in its best flip only, and an edge is made once.
        wanted = wanted[lowest_in_groups(new_edges[wanted], -gain[wanted])]
        winners = lowest_in_groups(np.r_[left[wanted], right[wanted]], -np.tile(gain[wanted], 2)) % len(
            wanted
        )
        chosen = wanted[np.bincount(winners, minlength=len(wanted)) == 2]
        faces[left[chosen]] = np.stack([c, a, d], axis=1)[chosen]
        faces[right[chosen]] = np.stack([d, b, c], axis=1)[chosen]
    return Mesh(vertices, faces)


def _angle(first: Float[np.ndarray, "e 3"], second: Float[np.ndarray, "e 3"]) -> Float[np.ndarray, " e"]:
    return np.arctan2(np.linalg.norm(np.cross(first, second), axis=1), np.vecdot(first, second))
