"""Simplifying a clean mesh to fewer, even triangles."""

import threading

import numpy as np
from jaxtyping import Float, Int

from syncdiff_jax.geometry.groups import lowest_in_groups, without_gaps
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.repair.slivers import remove_slivers
from syncdiff_jax.geometry.resample.remesh import flip_edges, without_loose_vertices
from syncdiff_jax.geometry.topology import (
    edge_lengths,
    face_components,
    has_three_corners,
    mean_normals,
    sides,
    without_folds,
)

_MIN_COMPONENT_VERTICES = 12
# The bumps' size, as a share of the height of the triangles around them.
_ROUGHNESS = 0.25
_MAX_PASSES = 4
# fast-simplification keeps its mesh in globals, from loading it to handing back the result.
_LIBRARY_LOCK = threading.Lock()


def simplify(mesh: Mesh, vertex_count: int) -> tuple[Mesh, Int[np.ndarray, " n"]]:
    """The simplified mesh, and for each original vertex the new one that absorbed it."""
    component = face_components(mesh.faces)
    pieces = np.split(
        mesh.faces[np.argsort(component, kind="stable")], np.cumsum(np.bincount(component))[:-1]
    )
    areas = np.bincount(component, mesh.face_areas())
    owner = np.empty(len(mesh.vertices), np.int64)
    vertices, faces, total = [], [], 0
    # Each piece is simplified alone so that none vanishes. Coarse ones go first, and pass on what they spare.
    order = np.argsort([len(piece) for piece in pieces] / areas, kind="stable")
    for index, area_left in zip(order, np.cumsum(areas[order][::-1])[::-1], strict=True):
        used = np.flatnonzero(np.bincount(pieces[index].ravel()))
        budget = max(int((vertex_count - total) * areas[index] / area_left), _MIN_COMPONENT_VERTICES)
        piece = Mesh(mesh.vertices[used], without_gaps(pieces[index].ravel()).reshape(-1, 3))
        absorbed = np.arange(len(used))
        for _ in range(_MAX_PASSES):
            if len(piece.vertices) <= budget:
                break
            piece, step = _collapse(piece, budget)
            absorbed = step[absorbed]
        owner[used] = absorbed + total
        vertices.append(piece.vertices)
        faces.append(piece.faces + total)
        total += len(piece.vertices)
    return Mesh(np.concatenate(vertices), np.concatenate(faces)), owner


def _collapse(mesh: Mesh, budget: int) -> tuple[Mesh, Int[np.ndarray, " n"]]:
    """One pass of quadric edge collapses on a connected mesh."""
    import fast_simplification

    # The library's thresholds are absolute. They suit a result whose edges are about 1 long.
    centre, unit = mesh.vertices.mean(axis=0), np.sqrt(mesh.face_areas().sum() / budget)
    scaled = Mesh((mesh.vertices - centre) / unit, mesh.faces)
    normals = mean_normals(scaled)
    # A collapse removes a vertex and two faces, or one on a boundary.
    excess = len(mesh.vertices) - budget
    face_count = max(len(mesh.faces) - 2 * excess, round(len(mesh.faces) * budget / len(mesh.vertices)))
    rough = scaled.vertices + normals * _bumps(scaled)[:, None]
    with _LIBRARY_LOCK:
        points, faces, collapses = fast_simplification.simplify(
            rough, mesh.faces, target_count=min(face_count, 2 * budget - 4), return_collapses=True
        )
    owner = np.arange(len(mesh.vertices))
    owner[collapses[:, 1]] = collapses[:, 0]
    while (owner != owner[owner]).any():
        owner = owner[owner]
    # These are the library's faces, in its order but in our numbering.
    survivors = owner[mesh.faces][has_three_corners(owner[mesh.faces])]
    positions = scaled.vertices.copy()
    positions[survivors] = points[faces]

    # Take the bumps out again, by moving each vertex onto the nearest tangent plane that it absorbed.
    kept = np.unique(owner)
    nearest = lowest_in_groups(owner, np.linalg.norm(positions[owner] - scaled.vertices, axis=1))
    height = np.vecdot(positions[kept] - scaled.vertices[nearest], normals[nearest])
    positions[kept] -= height[:, None] * normals[nearest]

    faces, merged, _ = remove_slivers(positions, flip_edges(Mesh(positions, without_folds(survivors))).faces)
    if len(faces) == 0:
        return mesh, np.arange(len(mesh.vertices))
    return without_loose_vertices(Mesh(positions * unit + centre, faces), mesh, merged[owner])


def _bumps(mesh: Mesh) -> Float[np.ndarray, " n"]:
    """Random heights that make the quadrics resist sliding along the surface too.

    On a smooth surface, sliding along a limb or over a flat part costs nothing, which gives long thin
    triangles there and tiny ones at creases. On a rough one, the cost grows with distance in any direction.
    """
    longest = edge_lengths(mesh.vertices, sides(mesh.faces)).reshape(-1, 3).max(axis=1)
    heights = 2 * mesh.face_areas() / np.maximum(longest, 1e-300)
    lowest = np.full(len(mesh.vertices), np.inf)
    np.minimum.at(lowest, mesh.faces.ravel(), np.repeat(heights, 3))
    return _ROUGHNESS * lowest * np.random.default_rng(0).uniform(-1, 1, len(lowest))
