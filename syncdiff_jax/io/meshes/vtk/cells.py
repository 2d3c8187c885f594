"""From VTK's cells to polygons: surface cells as they are, and the boundary of the volume cells."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Int, Real

from syncdiff_jax.errors import InputError
from syncdiff_jax.io.meshes.arrays import strip_triangles, zero_based
from syncdiff_jax.io.meshes.lines import spans, starts

STRIP, POLYGON = 6, 7

_POINTS_AND_LINES = (0, 1, 2, 3, 4, 21, 35, 68, 75)
# By cell type, each face's corners in order round it. A curved cell lists its corners first, and is
# read as the straight cell between them.
_SURFACES = {(5, 22, 34, 69, 76): "012", (9, 23, 28, 30, 70, 77): "0123", (8,): "0132"}
_VOLUMES = {
    (10, 24, 71, 78): "012 013 023 123",
    (11,): "0132 4576 0154 2376 0264 1375",
    (12, 25, 29, 33, 72, 79): "0123 4567 0154 1265 2376 3047",
    (13, 26, 31, 32, 73, 80): "012 345 0143 1254 2035",
    (14, 27, 37): "0123 014 124 234 304",
}
_KNOWN = [*_POINTS_AND_LINES, STRIP, POLYGON, *(kind for kinds in _SURFACES | _VOLUMES for kind in kinds)]


@dataclass(frozen=True, eq=False)
class Cells:
    """The points of all cells end to end, how many each cell has, and its type or one type for all."""

    corners: Real[np.ndarray, " corners"]
    sizes: Int[np.ndarray, " cells"]
    types: Real[np.ndarray, " cells"] | int = POLYGON

    @staticmethod
    def ending_at(ends: Real[np.ndarray, " cells"], corners: Real[np.ndarray, " corners"]) -> "Cells":
        sizes = np.diff(ends.astype(np.int64), prepend=0)
        if ((sizes < 0) | (sizes > len(corners))).any() or sizes.sum() != len(corners):
            raise InputError("is damaged: its cells' offsets do not fit their connectivity")
        return Cells(corners, sizes)


def polygons(
    points: Real[np.ndarray, "n 3"], groups: Sequence[Cells]
) -> tuple[Int[np.ndarray, " corners"], Int[np.ndarray, " polygons"]]:
    """The corners of the surface's polygons end to end, and how many each has."""
    parts = [part for cells in groups for part in _polygons(points, cells)]
    empty = np.empty(0, np.int64)
    return np.concatenate([empty, *(p[0] for p in parts)]), np.concatenate([empty, *(p[1] for p in parts)])


def _polygons(points: np.ndarray, cells: Cells) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    corners, sizes = zero_based(cells.corners, cells.sizes, len(points)), cells.sizes
    if np.shape(cells.types) not in ((), sizes.shape):
        raise InputError(f"is damaged: it has {len(sizes):,} cells but {np.size(cells.types):,} cell types")
    if unknown := np.setdiff1d(cells.types, _KNOWN).tolist():
        raise InputError(f"has cells of type {unknown[0]:g}; save its surface (Extract Surface in ParaView)")
    types, first = np.broadcast_to(cells.types, sizes.shape), starts(sizes)

    def of_type(kind: int) -> tuple[np.ndarray, np.ndarray]:
        chosen = types == kind
        return corners if chosen.all() else corners[spans(first[chosen], sizes[chosen])], sizes[chosen]

    def nodes(kinds: tuple[int, ...], faces: str) -> np.ndarray:
        chosen, count = np.isin(types, kinds), int(max(faces)) + 1
        if (sizes[chosen] < count).any():
            raise InputError("is damaged: a cell has too few points for its type")
        return corners[first[chosen, None] + np.arange(count)]

    yield of_type(POLYGON)
    flat = [nodes(kinds, face)[:, list(map(int, face))] for kinds, face in _SURFACES.items()]
    flat.append(strip_triangles(*of_type(STRIP)))
    solids = [(nodes(kinds, faces), faces.split()) for kinds, faces in _VOLUMES.items()]
    for size in (3, 4):
        given = np.concatenate([faces for faces in flat if faces.shape[1] == size])
        faces = _with_boundary(points, given, [solid for solid in solids if len(solid[0])])
        yield faces.ravel(), np.full(len(faces), size)


def _with_boundary(
    points: np.ndarray, given: Int[np.ndarray, "f size"], solids: list[tuple[np.ndarray, list[str]]]
) -> Int[np.ndarray, "faces size"]:
    """The faces of this size that only one solid has, wound outward, and those given that no solid has."""
    sides = [(cells, list(map(int, f))) for cells, faces in solids for f in faces if len(f) == given.shape[1]]
    if not sides:
        return given
    faces = np.concatenate([*(cells[:, side] for cells, side in sides), given])
    keys = np.sort(faces, axis=1)
    order = np.lexsort(keys.T)
    keys = keys[order]
    group = np.empty(len(faces), np.int64)
    group[order] = np.r_[0, np.cumsum((keys[1:] != keys[:-1]).any(axis=1))]
    solids_at = np.bincount(group[: len(faces) - len(given)], minlength=len(faces))[group]
    kept, start = [], 0
    for cells, side in sides:
        owners = cells[solids_at[start : start + len(cells)] == 1]
        start += len(cells)
        # Meshers, and VTK's own versions, disagree on which way round a cell is listed.
        tips = points[owners[:, side]].astype(np.float64)
        normals = np.cross(tips[:, 2] - tips[:, 0], tips[:, -1] - tips[:, 1])
        outward = (normals * (tips.mean(axis=1) - points[owners].mean(axis=1))).sum(axis=1) >= 0
        kept.append(np.where(outward[:, None], owners[:, side], owners[:, side[::-1]]))
    return np.concatenate([*kept, given[solids_at[start:] == 0]])
