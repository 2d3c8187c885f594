"""Partial shapes of the two kinds in SHREC'16."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.sparse import csgraph

from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.groups import linked_groups
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.topology import edge_lengths, faces_per_side, largest_piece, sides

_HOLE_COUNT = 6
_HOLE_AREA = 0.035
_LEAST_AREA = 0.5
_ATTEMPTS = 50


def cut(mesh: Mesh, seed: int) -> tuple[Mesh, Int[np.ndarray, " kept"]]:
    """One piece, with 50–75% of the area, of what is left after a cut with a random plane.

    Returns:
        The partial mesh, and the original's vertex for each of its vertices.
    """
    rng = np.random.default_rng(seed)
    centres, areas = mesh.vertices[mesh.faces].mean(axis=1), mesh.face_areas()

    def below_plane() -> Bool[np.ndarray, " f"]:
        return lowest_share(centres @ rng.normal(size=3), areas, rng.uniform(0.55, 0.75))

    return _large_piece(mesh, below_plane)


def punch_holes(mesh: Mesh, seed: int) -> tuple[Mesh, Int[np.ndarray, " kept"]]:
    """One piece, with at least half the area, of what is left after six random geodesic discs are removed.

    Returns:
        The partial mesh, and the original's vertex for each of its vertices.
    """
    rng = np.random.default_rng(seed)
    count, areas = len(mesh.vertices), mesh.face_areas()
    edges = mesh.edges()
    graph = sparse.csr_array((edge_lengths(mesh.vertices, edges), tuple(edges.T)), shape=(count, count))

    def outside_discs() -> Bool[np.ndarray, " f"]:
        centres = rng.choice(mesh.faces[:, 0], _HOLE_COUNT, p=areas / areas.sum())
        kept = np.ones(len(areas), dtype=bool)
        for distances in csgraph.dijkstra(graph, directed=False, indices=centres):
            kept &= ~lowest_share(distances[mesh.faces].mean(axis=1), areas, _HOLE_AREA)
        return kept

    return _large_piece(mesh, outside_discs)


def with_caps(mesh: Mesh, boundary: Int[np.ndarray, "b 2"]) -> Mesh:
    """Closes each loop of these sides with a fan, whose centre follows the mesh's own vertices."""
    vertices, faces, loops = (
        mesh.vertices,
        [mesh.faces],
        linked_groups(len(mesh.vertices), boundary)[boundary[:, 0]],
    )
    for own in (boundary[loops == loop] for loop in np.unique(loops)):
        # A cut that runs out into the shape's own boundary encloses nothing.
        if set(own[:, 0]) == set(own[:, 1]):
            faces.append(np.c_[own[:, ::-1], np.full(len(own), len(vertices))])
            vertices = np.vstack([vertices, vertices[own[:, 0]].mean(axis=0)])
    return Mesh(vertices, np.vstack(faces))


def lowest_share(
    heights: Float[np.ndarray, " n"], areas: Float[np.ndarray, " n"], share: float
) -> Bool[np.ndarray, " n"]:
    """Marks the lowest faces or vertices, up to this share of the area."""
    order = np.argsort(heights)
    kept = np.zeros(len(areas), dtype=bool)
    kept[order] = np.cumsum(areas[order]) <= share * areas.sum()
    return kept


def largest_piece_of(mesh: Mesh) -> tuple[Mesh, Int[np.ndarray, " kept"]]:
    """The component with the most area, and `mesh`'s vertex for each of its vertices."""
    original, faces = np.unique(largest_piece(mesh), return_inverse=True)
    return Mesh(mesh.vertices[original], faces.reshape(-1, 3)), original


def _large_piece(
    mesh: Mesh, draw_faces: Callable[[], Bool[np.ndarray, " f"]]
) -> tuple[Mesh, Int[np.ndarray, " kept"]]:
    """Draws faces to keep until they do not fall apart into small pieces."""
    for _ in range(0 if mesh.is_point_cloud else _ATTEMPTS):
        piece, original = largest_piece_of(Mesh(mesh.vertices, _without_pinches(mesh.faces[draw_faces()])))
        if piece.face_areas().sum() >= _LEAST_AREA * mesh.face_areas().sum():
            return piece, original
    raise InputError("the mesh is too coarse or too fragmented to keep half its area in one piece")


def _without_pinches(faces: Int[np.ndarray, "f 3"]) -> Int[np.ndarray, "kept 3"]:
    """Drops the faces around each vertex in which two holes meet: it has more than two border edges."""
    while True:
        pinched = np.flatnonzero(np.bincount(sides(faces)[faces_per_side(faces) == 1].ravel()) > 2)
        if not len(pinched):
            return faces
        faces = faces[~np.isin(faces, pinched).any(axis=1)]
