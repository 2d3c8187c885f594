"""Parting a triangulated cloud where limbs touch.

Where two sheets are closer than their points are to each other, triangles cross between them, and one such
bridge changes the whole spectrum. Once parted, one limb has the points of the contact, and the other a hole.
"""

import numpy as np
from jaxtyping import Float, Int

from syncdiff_jax.geometry.groups import linked_groups, lowest_in_groups, without_gaps
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.topology import (
    boundary_count,
    boundary_sides,
    edge_codes,
    edge_lengths,
    largest_piece,
    mean_normals,
    sides,
    twin_sides,
)

_NEIGHBOURS = 12
# Rings of faces around a hole, in which the front met itself and could not close.
_TANGLED_RINGS = 2
# A hole lies on the points if its centre is within this many of its boundary's neighbourhoods of one.
_ON_POINTS = 1.5
# A cap with this share of the whole area would close the outline of a flat sheet, and not a hole.
_LARGEST_CAP = 0.1
# Degrees by which the normals at an edge's ends lean towards each other.
_CREASES = (60, 40, 29, 20, 14)
# The share of the area that may go with a contact.
_LARGEST_CONTACT = 0.03


def without_bridges(mesh: Mesh) -> Int[np.ndarray, "kept 3"]:
    """Drops the faces that join points with opposed normals. Faces must be wound outward and alike."""
    normals, ends = _fitted_normals(mesh), sides(mesh.faces)
    tangled = np.zeros(len(mesh.vertices), bool)
    tangled[boundary_sides(mesh.faces)] = True
    for _ in range(_TANGLED_RINGS):
        tangled[mesh.faces[tangled[mesh.faces].any(axis=1)]] = True
    first, second = normals[ends.T]
    # Normals are opposed around a finger or a fin too, but there they point away from each other.
    facing = np.vecdot(first - second, mesh.vertices[ends[:, 1]] - mesh.vertices[ends[:, 0]]) > 0
    bridge = (np.vecdot(first, second) < 0) & (facing | tangled[ends].any(axis=1))
    return _without_pinches(mesh.faces[~bridge.reshape(-1, 3).any(axis=1)])


def without_handles(mesh: Mesh) -> Int[np.ndarray, "kept 3"]:
    """Drops each crease that runs all the way round a contact, the sharpest first.

    Such a crease leaves two boundaries on one piece. One round a neck leaves two pieces, and any other
    leaves one boundary.
    """
    vertices, faces, normals = mesh.vertices, mesh.faces, mean_normals(mesh)
    for angle in _CREASES:
        ends = sides(faces)
        along = vertices[ends[:, 1]] - vertices[ends[:, 0]]
        lean = np.vecdot(normals[ends[:, 0]] - normals[ends[:, 1]], along)
        is_sharp = lean > 2 * np.sin(np.radians(angle) / 2) * np.linalg.norm(along, axis=1)
        creased = faces[is_sharp.reshape(-1, 3).any(axis=1)]
        crease = linked_groups(len(vertices), sides(creased))
        for group in _rings(faces, crease):
            rest = largest_piece(
                Mesh(vertices, _without_pinches(faces[(crease[faces] != group).any(axis=1)]))
            )
            areas = [Mesh(vertices, each).face_areas().sum() for each in (rest, faces)]
            if (
                boundary_count(rest) > boundary_count(faces) + 1
                and areas[0] > (1 - _LARGEST_CONTACT) * areas[1]
            ):
                faces = rest
    return faces


def capped(mesh: Mesh, points: Float[np.ndarray, "p 3"]) -> tuple[Mesh, Int[np.ndarray, " caps"]]:
    """Closes with a fan each hole that lies on the points. A true opening has none across it, and stays.

    The fans' centres are the last vertices. Also returns a vertex on the boundary of each.
    """
    from scipy.spatial import KDTree

    boundary, count = boundary_sides(mesh.faces), len(mesh.vertices)
    hole, lengths = (
        without_gaps(linked_groups(count, boundary)[boundary[:, 0]]),
        edge_lengths(mesh.vertices, boundary),
    )

    def means(values: np.ndarray) -> np.ndarray:
        return np.bincount(hole, lengths * values) / np.bincount(hole, lengths)

    centres = np.stack([means(axis) for axis in mesh.vertices[boundary].mean(axis=1).T], axis=1)
    fans = Mesh(np.r_[mesh.vertices, centres], np.c_[boundary, count + hole])
    tree = KDTree(points)
    closes = tree.query(centres)[0] < _ON_POINTS * means(
        tree.query(mesh.vertices[boundary[:, 0]], _NEIGHBOURS)[0][:, -1]
    )
    closes &= np.bincount(hole, fans.face_areas()) < _LARGEST_CAP * mesh.face_areas().sum()
    faces = np.c_[boundary[:, ::-1], count + np.cumsum(closes)[hole] - 1][closes[hole]]
    beside = boundary[lowest_in_groups(hole, lengths)[closes], 0]
    return Mesh(np.r_[mesh.vertices, centres[closes]], np.r_[mesh.faces, faces]), beside


def _rings(faces: Int[np.ndarray, "f 3"], groups: Int[np.ndarray, " n"]) -> Int[np.ndarray, " rings"]:
    """The groups of vertices whose faces are no disc, by their Euler characteristic."""
    inner = faces[(groups[faces] == groups[faces[:, :1]]).all(axis=1)]
    edges = np.unique(edge_codes(sides(inner))) >> 32
    euler = np.bincount(groups)
    euler += np.bincount(groups[inner[:, 0]], minlength=len(euler)) - np.bincount(
        groups[edges], minlength=len(euler)
    )
    return np.flatnonzero(euler < 1)


def _fitted_normals(mesh: Mesh) -> Float[np.ndarray, "n 3"]:
    """Planes through the nearest points lie along a narrow gap, where the faces turn across it."""
    from scipy.spatial import KDTree

    around = mesh.vertices[KDTree(mesh.vertices).query(mesh.vertices, _NEIGHBOURS)[1]]
    around -= around.mean(axis=1, keepdims=True)
    normals = np.linalg.eigh(around.mT @ around)[1][:, :, 0]
    return normals * np.sign(np.vecdot(normals, mean_normals(mesh)))[:, None]


def _without_pinches(faces: Int[np.ndarray, "f 3"]) -> Int[np.ndarray, "kept 3"]:
    """Keeps the largest fan of faces at each vertex, as two fans on one vertex are still a bridge."""
    twins = twin_sides(faces)
    following = twins - twins % 3 + (twins + 1) % 3
    fan = linked_groups(faces.size, np.stack([twins, following[:, ::-1]], axis=2).reshape(-1, 2))
    vertex = faces.ravel()[np.unique(fan, return_index=True)[1]]
    return faces[np.isin(fan, lowest_in_groups(vertex, -np.bincount(fan))).reshape(-1, 3).all(axis=1)]
