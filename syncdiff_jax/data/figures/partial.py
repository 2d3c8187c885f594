"""Partial shapes of the two kinds in SHREC'16."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Int
from scipy import sparse
from scipy.sparse import csgraph

from syncdiff_jax.errors import InputError
from syncdiff_jax.mesh import Mesh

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
        order = np.argsort(centres @ rng.normal(size=3))
        kept = np.zeros(len(areas), dtype=bool)
        kept[order] = np.cumsum(areas[order]) <= rng.uniform(0.55, 0.75) * areas.sum()
        return kept

    return _large_piece(mesh, below_plane)


def punch_holes(mesh: Mesh, seed: int) -> tuple[Mesh, Int[np.ndarray, " kept"]]:
    """One piece, with at least half the area, of what is left after six random geodesic discs are removed.

    Returns:
        The partial mesh, and the original's vertex for each of its vertices.
    """
    rng = np.random.default_rng(seed)
    count, areas = len(mesh.vertices), mesh.face_areas()
    a, b = mesh.edges().T
    lengths = np.linalg.norm(mesh.vertices[a] - mesh.vertices[b], axis=1)
    graph = sparse.csr_matrix((lengths, (a, b)), shape=(count, count))

    def outside_discs() -> Bool[np.ndarray, " f"]:
        centres = rng.choice(mesh.faces[:, 0], _HOLE_COUNT, p=areas / areas.sum())
        kept = np.ones(len(areas), dtype=bool)
        for distances in csgraph.dijkstra(graph, directed=False, indices=centres):
            order = np.argsort(distances[mesh.faces].mean(axis=1))
            kept[order[np.cumsum(areas[order]) <= _HOLE_AREA * areas.sum()]] = False
        return kept

    return _large_piece(mesh, outside_discs)


def _large_piece(
    mesh: Mesh, draw_faces: Callable[[], Bool[np.ndarray, " f"]]
) -> tuple[Mesh, Int[np.ndarray, " kept"]]:
    """Draws faces to keep until they do not fall apart into small pieces."""
    for _ in range(0 if mesh.is_point_cloud else _ATTEMPTS):
        faces = _largest_piece(Mesh(mesh.vertices, mesh.faces[draw_faces()]))
        if Mesh(mesh.vertices, faces).face_areas().sum() >= _LEAST_AREA * mesh.face_areas().sum():
            original, faces = np.unique(faces, return_inverse=True)
            return Mesh(mesh.vertices[original], faces.reshape(-1, 3)), original
    raise InputError("the mesh is too coarse or too fragmented to keep half its area in one piece")


def _largest_piece(mesh: Mesh) -> Int[np.ndarray, "f 3"]:
    """The largest set of faces that hangs together by edges and has no pinched vertex."""
    faces, count = mesh.faces.astype(np.int64), len(mesh.vertices)
    while len(faces):
        tails, heads = faces.ravel(), faces[:, [1, 2, 0]].ravel()
        codes = np.minimum(tails, heads) * count + np.maximum(tails, heads)
        _, edge, uses = np.unique(codes, return_inverse=True, return_counts=True)
        on_border = uses[edge] == 1
        # Where two holes meet in a vertex, it has more than two border edges.
        pinched = np.bincount(np.concatenate([tails[on_border], heads[on_border]]), minlength=count) > 2
        if pinched.any():
            faces = faces[~pinched[faces].any(axis=1)]
            continue
        incidence = sparse.csr_matrix((np.ones(len(edge)), (np.arange(len(edge)) // 3, edge)))
        _, piece = csgraph.connected_components(incidence @ incidence.T, directed=False)
        largest = np.bincount(piece, Mesh(mesh.vertices, faces).face_areas()).argmax()
        return faces[piece == largest]
    return faces
