"""Closing seams. Only boundary edges are joined, so parts of a closed surface that touch stay apart."""

import numpy as np
from jaxtyping import Bool, Float, Int

from syncdiff_jax.geometry.groups import group_rows
from syncdiff_jax.geometry.topology import (
    boundary_sides,
    distinct_faces,
    edge_codes,
    edge_lengths,
    face_components,
    merge_linked,
)

_NEIGHBOURS = 12
# Rounding never moves a vertex by more than this share of its edges' length, or the mesh would be lost.
_MAX_GAP_PER_EDGE = 0.05


def weld(
    vertices: Float[np.ndarray, "n 3"], faces: Int[np.ndarray, "f 3"], rounding: Float[np.ndarray, " n"]
) -> tuple[Int[np.ndarray, "kept 3"], Int[np.ndarray, " n"]]:
    """The welded faces, and the vertex that each vertex became. Copies may differ by `rounding`."""
    faces = distinct_faces(faces)
    spots, spot = group_rows(vertices)
    merged = np.arange(len(vertices))
    if len(spots) < len(vertices):
        faces = faces[~_in_copied_component(faces, spot)]
        merged = _join_edges(boundary_sides(faces), spot)
        faces = distinct_faces(merged[faces])
    # Exact copies went first, so that a tolerance is only applied to what is still open.
    boundary = boundary_sides(faces)
    if len(boundary):
        nearly = _join_edges(boundary, _near_spots(vertices, boundary, rounding))
        faces, merged = distinct_faces(nearly[faces]), nearly[merged]
    return faces, merged


def _in_copied_component(
    faces: Int[np.ndarray, "f 3"], spot: Int[np.ndarray, " n"]
) -> Bool[np.ndarray, " f"]:
    """Marks the pieces that lie wholly on other pieces, like the back of a two-sided export."""
    component = face_components(faces)
    if not component.any():
        return np.zeros(len(faces), bool)
    order = np.lexsort((component, -np.bincount(component)[component]))
    originals = order[group_rows(np.sort(spot[faces[order]], axis=1))[0]]
    return ~np.isin(component, component[originals])


def _join_edges(boundary: Int[np.ndarray, "b 2"], spot: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
    """Merges the ends of boundary edges that run between the same two spots."""
    start, end = spot[boundary].T
    ends = np.where((start > end)[:, None], boundary[:, ::-1], boundary)[start != end]
    _, first, edge = np.unique(edge_codes(spot[ends]), return_index=True, return_inverse=True)
    return merge_linked(len(spot), np.stack([ends.ravel(), ends[first[edge]].ravel()], axis=1))


def _near_spots(
    vertices: Float[np.ndarray, "n 3"], boundary: Int[np.ndarray, "b 2"], rounding: Float[np.ndarray, " n"]
) -> Int[np.ndarray, " n"]:
    from scipy.spatial import KDTree

    longest = np.zeros(len(vertices))
    np.maximum.at(longest, boundary.ravel(), np.repeat(edge_lengths(vertices, boundary), 2))
    open_vertices = np.unique(boundary)
    points = vertices[open_vertices]
    gap = np.minimum(rounding, _MAX_GAP_PER_EDGE * longest)[open_vertices]
    distances, neighbours = KDTree(points).query(points, _NEIGHBOURS, distance_upper_bound=gap.max())
    rows, columns = np.nonzero(distances <= gap[:, None])
    return merge_linked(len(vertices), open_vertices[np.stack([rows, neighbours[rows, columns]], axis=1)])
