"""Opening a surface along the sharp valleys that are left where touching parts were fused."""

import numpy as np
from jaxtyping import Bool, Float, Int

from syncdiff_jax.geometry.groups import linked_groups, lowest_in_groups
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.topology import edge_lengths, sides, twin_sides

# A valley is a seam if, at unit area, this much of it bends by this many degrees more than the least.
_LEAST_LENGTH, _SHARPER = 0.1, 20.0
# Two faces that lie on each other have no sign to their angle. Fused parts make such valleys, not ridges.
_FOLDED = 150.0


def cut_seams(mesh: Mesh, least_angle: float) -> Mesh:
    """Cuts along chains of edges that are concave by more than `least_angle` degrees.

    A vertex on a cut stays with its largest side, and the other sides get copies, which follow all of the
    mesh's own vertices. No part comes loose. Faces must wind anticlockwise as seen from outside.
    """
    twins = twin_sides(mesh.faces)
    ends, areas = sides(mesh.faces)[twins[:, 0]], mesh.face_areas()
    angles = _valley_angles(mesh, twins, ends)
    is_cut = angles > least_angle
    chains = linked_groups(len(mesh.vertices), ends[is_cut])[ends[:, 0]]
    sharp = edge_lengths(mesh.vertices, ends) * (angles > least_angle + _SHARPER)
    is_cut &= np.bincount(chains, sharp)[chains] > _LEAST_LENGTH * np.sqrt(areas.sum())
    return _split_vertices(mesh, twins, _keep_attached(is_cut, twins // 3, angles, areas))


def _valley_angles(
    mesh: Mesh, twins: Int[np.ndarray, "e 2"], ends: Int[np.ndarray, "e 2"]
) -> Float[np.ndarray, " e"]:
    first, second = mesh.face_normals()[twins.T // 3]
    along = mesh.vertices[ends[:, 1]] - mesh.vertices[ends[:, 0]]
    sines = np.vecdot(np.cross(second, first), along)
    angles = np.degrees(np.arctan2(sines, np.vecdot(first, second) * np.linalg.norm(along, axis=1)))
    return np.where(angles < -_FOLDED, 180.0, angles)


def _keep_attached(
    is_cut: Bool[np.ndarray, " e"],
    neighbours: Int[np.ndarray, "e 2"],
    angles: Float[np.ndarray, " e"],
    areas: Float[np.ndarray, " f"],
) -> Bool[np.ndarray, " e"]:
    """Spares the flattest edge around each piece that the cuts would set free."""
    is_cut = is_cut.copy()
    while True:
        labels = linked_groups(len(areas), neighbours[~is_cut])
        pieces = labels[neighbours]
        between = np.flatnonzero(pieces[:, 0] != pieces[:, 1])
        if not len(between):
            return is_cut
        smaller = pieces[between, np.bincount(labels, areas)[pieces[between]].argmin(axis=1)]
        is_cut[between[lowest_in_groups(smaller, angles[between])]] = False


def _split_vertices(mesh: Mesh, twins: Int[np.ndarray, "e 2"], is_cut: Bool[np.ndarray, " e"]) -> Mesh:
    count, vertex_at = len(mesh.vertices), mesh.faces.ravel()
    # The corners at both ends of each side. Twins run against each other unless their winding clashes.
    corners = np.stack([twins, twins - twins % 3 + (twins + 1) % 3], axis=1)
    opposed = vertex_at[twins[:, 0]] != vertex_at[twins[:, 1]]
    corners[opposed, :, 1] = corners[opposed, ::-1, 1]
    fans = linked_groups(len(vertex_at), corners[~is_cut].reshape(-1, 2))

    vertex_of = vertex_at[np.unique(fans, return_index=True)[1]]
    is_copy = np.isin(vertex_of, vertex_at[corners[is_cut]])
    is_copy[lowest_in_groups(vertex_of, -np.bincount(fans, np.repeat(mesh.face_areas(), 3)))] = False
    renumbered = np.where(is_copy, count + np.cumsum(is_copy) - 1, vertex_of)
    return Mesh(
        np.vstack([mesh.vertices, mesh.vertices[vertex_of[is_copy]]]), renumbered[fans].reshape(-1, 3)
    )
