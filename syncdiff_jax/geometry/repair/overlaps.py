"""Joining pieces that cover the same part of a surface, as scans do before they are merged.

As in zippering (Turk and Levoy 1994), the smaller piece is trimmed back to the larger one's boundary, and the
two boundaries are then drawn together. No vertex moves, and none is added.
"""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.surface_points import points_near
from syncdiff_jax.geometry.topology import (
    boundary_sides,
    distinct_faces,
    edge_lengths,
    face_components,
    mean_normals,
    without_folds,
)

# Two layers are one surface up to this gap, as a share of √area, if their normals have this cosine.
_GAP, _PARALLEL = 0.015, 0.5
# A vertex this far beyond a boundary, as a share of the boundary's edges, counts as on it.
_OVERHANG = 0.3
# A piece with this share of its boundary on another, but back to back with it, is wound the wrong way.
_BOUNDARY_ON_SURFACE = 0.1
_MOST_PIECES = 64
_STARTS = 4


def join_overlaps(mesh: Mesh, piece: Int[np.ndarray, " f"]) -> tuple[Int[np.ndarray, "kept 3"], int]:
    """The new faces, and how many pieces were trimmed or dropped. Pieces must be wound outward."""
    areas = np.bincount(piece, mesh.face_areas())
    gap = _GAP * np.sqrt(areas.sum())
    largest = np.argsort(-areas, kind="stable")[:_MOST_PIECES]
    waiting = [mesh.faces[piece == index] for index in largest]
    done, joined = [mesh.faces[~np.isin(piece, largest)]], 0
    while waiting:
        base, apart = waiting.pop(0), []
        while waiting:
            other = waiting.pop(0)
            if (faces := _join(mesh.vertices, base, other, gap)) is None:
                apart.append(other)
            else:
                # The grown piece may now reach those that it did not.
                base, joined, waiting, apart = faces, joined + 1, apart + waiting, []
        done.append(base)
        waiting = apart
    return (np.concatenate(done) if joined else mesh.faces), joined


def _join(
    vertices: Float[np.ndarray, "n 3"],
    base: Int[np.ndarray, "f 3"],
    other: Int[np.ndarray, "g 3"],
    gap: float,
) -> Int[np.ndarray, "h 3"] | None:
    """The faces of both pieces as one, or None if they do not overlap."""
    near_base, near_other = (
        _within_reach(vertices, base, other, gap),
        _within_reach(vertices, other, base, gap),
    )
    if not len(near_base) or not len(near_other):
        return None
    boundary, other_boundary = boundary_sides(base), boundary_sides(other)
    boundary_step = _longest_sides(vertices, boundary)
    normals = mean_normals(Mesh(vertices, np.r_[near_base, near_other]))
    cosine = _cosine_to_surface(Mesh(vertices, near_base), np.unique(near_other), normals, boundary_step, gap)
    along_boundary = cosine[other_boundary[:, 0]]
    if (along_boundary < -_PARALLEL).sum() > max(
        (along_boundary > _PARALLEL).sum(), _BOUNDARY_ON_SURFACE * len(other_boundary)
    ):
        other, cosine = other[:, ::-1], -cosine
        normals[near_other] *= -1
    covered = cosine > _PARALLEL
    is_trimmed = covered[other].all(axis=1)
    rest = other[~is_trimmed]
    if not is_trimmed.any():
        return None

    cut = boundary_sides(rest)
    cut_step = _longest_sides(vertices, cut)
    loose, fixed = np.flatnonzero(covered & (cut_step > 0)), np.flatnonzero(boundary_step)
    merged, hooks = np.arange(len(vertices)), np.empty(0, np.int64)
    if len(loose) and len(fixed):
        step = max(np.median(cut_step[loose]), np.median(boundary_step[fixed]))
        # With the normals as three more coordinates, no vertex goes to a limb that merely touches.
        places = np.c_[vertices, step * normals]
        distance, nearest = _tree(places[fixed]).query(places[loose])
        reaches = distance < gap + 2 * np.maximum(cut_step[loose], boundary_step[fixed[nearest]])
        loose, hooks = loose[reaches], fixed[nearest[reaches]]
    if not len(hooks):
        # Nothing hangs over a boundary, so this is a second layer, or else the pieces only cross.
        return base if is_trimmed.mean() > 0.5 else None
    merged[loose] = hooks
    # The boundary's vertices between two hooks would leave slits.
    distance, nearest = _tree(places[hooks]).query(places[fixed])
    between = distance < cut_step[loose[nearest]]
    merged[fixed[between]] = hooks[nearest[between]]
    # What stands off the base within the overlap, and holds on to no boundary, goes with the trimmed faces.
    island = face_components(rest)
    rest = rest[np.isin(island, island[np.isin(rest, loose).any(axis=1)])]
    return distinct_faces(without_folds(merged[np.r_[base, rest]]))


def _within_reach(
    vertices: Float[np.ndarray, "n 3"],
    faces: Int[np.ndarray, "f 3"],
    others: Int[np.ndarray, "g 3"],
    gap: float,
) -> Int[np.ndarray, "near 3"]:
    """The faces that reach into the box around the others."""
    inside = np.ones(len(faces), bool)
    for axis in vertices.T:
        ours, theirs = axis[faces.T], axis[others]
        inside &= (ours.max(axis=0) > theirs.min() - 2 * gap) & (ours.min(axis=0) < theirs.max() + 2 * gap)
    return faces[inside]


def _longest_sides(
    vertices: Float[np.ndarray, "n 3"], boundary: Int[np.ndarray, "b 2"]
) -> Float[np.ndarray, " n"]:
    """The longest of the boundary's sides at each vertex, and zero off the boundary."""
    longest = np.zeros(len(vertices))
    np.maximum.at(longest, boundary.ravel(), np.repeat(edge_lengths(vertices, boundary), 2))
    return longest


def _cosine_to_surface(
    base: Mesh,
    asked: Int[np.ndarray, " q"],
    normals: Float[np.ndarray, "n 3"],
    boundary_step: Float[np.ndarray, " n"],
    gap: float,
) -> Float[np.ndarray, " n"]:
    """Between the normal of each asked vertex that lies over the base, and the base's; zero elsewhere."""
    used = np.unique(base.faces)
    reach = gap + edge_lengths(base.vertices, base.faces[:, :2]).max()
    tree, cosine = _tree(base.vertices[used]), np.zeros(len(base.vertices))
    distance, nearest = tree.query(base.vertices[asked], _STARTS, distance_upper_bound=reach)
    near = np.isfinite(distance[:, 0])
    asked, nearest = asked[near], nearest[near]
    starts = used[np.where(nearest < len(used), nearest, nearest[:, :1])]
    # Where two limbs touch, the nearest vertex may be on the wrong one.
    facing = (np.vecdot(normals[starts], normals[asked, None]) > _PARALLEL).argmax(axis=1)
    spots = points_near(base, base.vertices[asked], starts[np.arange(len(asked)), facing])

    offset, normal = base.vertices[asked] - spots.blend(base.vertices), spots.blend(normals)
    normal /= np.maximum(np.linalg.norm(normal, axis=1, keepdims=True), 1e-300)
    on_boundary = spots.blend(1.0 * (boundary_step > 0)) > 1 - 1e-9
    beyond = on_boundary & (
        np.linalg.norm(np.cross(offset, normal), axis=1) > _OVERHANG * spots.blend(boundary_step)
    )
    cosine[asked] = np.vecdot(normal, normals[asked]) * (~beyond & (np.linalg.norm(offset, axis=1) < gap))
    return cosine


def _tree(points: Float[np.ndarray, "n d"]) -> Any:
    from scipy.spatial import KDTree

    return KDTree(points)
