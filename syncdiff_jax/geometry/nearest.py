"""Nearest neighbours in many dimensions, for points that lie on a surface there, without the full product."""

import numpy as np
from jaxtyping import Float, Int

_CELL_SIZE = 48
# Below this many pairs the full product is quicker.
_FEW_PAIRS = 1_500_000
# A cell is searched if its wall is nearer than this share of the best distance so far. With 1 the search is
# exact. But most of that distance points off the surface, so only a share of it can cross a wall.
_REACH = 0.65


def nearest(
    queries: Float[np.ndarray, "m d"], points: Float[np.ndarray, "n d"], reach: float = _REACH
) -> Int[np.ndarray, " m"]:
    """The closest point to each query, from its own Voronoi cell and those whose walls are near."""
    offsets = np.vecdot(points, points) / 2
    if len(queries) * len(points) <= _FEW_PAIRS or len(points) < 4 * _CELL_SIZE:
        return (queries @ points.T - offsets).argmax(axis=1)
    centres, members = _cells(points)
    scores = queries @ centres.T - np.vecdot(centres, centres) / 2
    own, everyone = scores.argmax(axis=1), np.arange(len(queries))
    best, found = np.full(len(queries), -np.inf, queries.dtype), np.zeros(len(queries), np.int64)
    cell_points = [points[cell].T for cell in members]

    def search(wanted: np.ndarray) -> None:
        for cell, columns, asks in zip(members, cell_points, wanted, strict=True):
            rows = np.flatnonzero(asks)
            table = queries[rows] @ columns
            table -= offsets[cell]
            winners = table.argmax(axis=1)
            values = table[everyone[: len(rows)], winners]
            better = values > best[rows]
            best[rows[better]], found[rows[better]] = values[better], cell[winners[better]]

    at_home = own == np.arange(len(centres))[:, None]
    search(at_home)
    gram = centres @ centres.T
    apart = np.sqrt(np.maximum(np.diag(gram)[:, None] + np.diag(gram) - 2 * gram, 0))
    distances = np.sqrt(np.maximum(np.vecdot(queries, queries) - 2 * best, 0))
    # The wall between two cells is (difference of scores) / (distance of centres) away.
    near = scores[everyone, own, None] - scores <= reach * distances[:, None] * apart[own]
    search(np.ascontiguousarray(near.T) & ~at_home)
    return found


def _cells(points: Float[np.ndarray, "n d"]) -> tuple[Float[np.ndarray, "c d"], list[Int[np.ndarray, " _"]]]:
    """Centres, from one round of k-means on a sample, and the points that are nearest to each."""

    def assign(some: np.ndarray, centres: np.ndarray) -> np.ndarray:
        return (some @ centres.T - np.vecdot(centres, centres) / 2).argmax(axis=1)

    count = len(points) // _CELL_SIZE
    sample = points[np.random.default_rng(0).permutation(len(points))[: 12 * count]]
    shares = (assign(sample, sample[:count]) == np.arange(count)[:, None]).astype(points.dtype)
    centres = shares @ sample / np.maximum(shares.sum(axis=1, keepdims=True), 1)
    cell = assign(points, centres)
    sizes = np.bincount(cell, minlength=count)
    members = np.split(np.argsort(cell, kind="stable"), np.cumsum(sizes)[:-1])
    return centres[sizes > 0], [each for each in members if len(each)]
