"""Nearest neighbours in many dimensions, for points that lie on a surface there, without the full product."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from jaxtyping import Bool, Float, Int

_CELL_SIZE = 48
# Below this many pairs the full product is quicker.
_FEW_PAIRS = 1_500_000
# A cell is searched if its wall is nearer than this share of the best distance so far. With 1 the search is
# exact. But most of that distance points off the surface, so only a share of it can cross a wall.
_REACH = 0.65


@dataclass(frozen=True, eq=False)
class Cells:
    """Voronoi cells. Cell c holds the points `order[bounds[c] : bounds[c + 1]]`."""

    centres: Float[np.ndarray, "c d"]
    bounds: Int[np.ndarray, " c+1"]
    order: Int[np.ndarray, " n"]


def nearest(
    queries: Float[np.ndarray, "m d"],
    points: Float[np.ndarray, "n d"],
    reach: float = _REACH,
    cells: Cells | None = None,
) -> Int[np.ndarray, " m"]:
    """The closest point to each query, from its own Voronoi cell and those whose walls are near."""
    if len(queries) * len(points) <= _FEW_PAIRS or len(points) < 4 * _CELL_SIZE:
        return _scores(queries, points).argmax(axis=1)
    cells = cells or cells_of(points)
    centres, ordered = cells.centres, points.take(cells.order, 0)
    offsets = np.vecdot(ordered, ordered) / 2
    scores, everyone = _scores(queries, centres), np.arange(len(queries))
    best, found = np.full(len(queries), -np.inf, queries.dtype), np.zeros(len(queries), np.int64)

    def search(wanted: Bool[np.ndarray, "c m"]) -> None:
        asked, rows = np.divmod(np.flatnonzero(wanted), len(queries))
        ends = np.searchsorted(asked, np.arange(len(cells.bounds))).tolist()
        winners, values = np.empty(len(rows), np.int64), np.empty(len(rows), queries.dtype)
        for (first, last), (start, stop) in zip(pairwise(ends), pairwise(cells.bounds.tolist()), strict=True):
            table = queries.take(rows[first:last], 0) @ ordered[start:stop].T
            table -= offsets[start:stop]
            values[first:last] = table[everyone[: last - first], table.argmax(1, winners[first:last])]
        np.maximum.at(best, rows, values)
        won = np.flatnonzero(values == best[rows])
        found[rows[won]] = cells.bounds[asked[won]] + winners[won]

    own = scores.argmax(axis=1)
    at_home = own == np.arange(len(centres))[:, None]
    search(at_home)
    gram = centres @ centres.T
    reaches = np.sqrt(np.maximum(np.diag(gram)[:, None] + np.diag(gram) - 2 * gram, 0))[own]
    reaches *= reach * np.sqrt(np.maximum(np.vecdot(queries, queries) - 2 * best, 0))[:, None]
    # The wall between two cells is (difference of scores) / (distance of centres) away.
    reaches += scores
    search(np.ascontiguousarray((reaches >= scores[everyone, own, None]).T) & ~at_home)
    return cells.order[found]


def cells_of(points: Float[np.ndarray, "n d"]) -> Cells:
    """From one round of k-means on a sample."""
    count = max(len(points) // _CELL_SIZE, 1)
    sample = points[np.random.default_rng(0).permutation(len(points))[: 12 * count]]
    shares = (_scores(sample, sample[:count]).argmax(axis=1) == np.arange(count)[:, None]).astype(
        points.dtype
    )
    centres = shares @ sample / np.maximum(shares.sum(axis=1, keepdims=True), 1)
    cell = _scores(points, centres).argmax(axis=1)
    sizes = np.bincount(cell, minlength=count)
    return Cells(centres[sizes > 0], np.r_[0, np.cumsum(sizes[sizes > 0])], np.argsort(cell, kind="stable"))


def _scores(queries: Float[np.ndarray, "m d"], points: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "m n"]:
    """The higher, the nearer."""
    table = queries @ points.T
    table -= np.vecdot(points, points) / 2
    return table
