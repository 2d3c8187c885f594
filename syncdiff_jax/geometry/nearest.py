"""Nearest neighbours in many dimensions, for points that lie on a surface there, without the full product."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float, Int

_CELL_SIZE = 48
_BLOCK_ROWS = 512
# Below this many pairs the full product is quicker.
_FEW_PAIRS = 1_500_000
# A cell is searched if its wall is nearer than this share of the best distance so far. With 1 the search is
# exact. But most of that distance points off the surface, so only a share of it can cross a wall.
_REACH = 0.65
# A walk has ended close if its squared distance is under this share of the query's squared length.
_CLOSE = 0.3
# Where more walks than this end far off, the map is poor, and the others are not to be trusted either.
_MOST_FAR = 0.3
# With fewer eigenfunctions, far parts of a mesh can lie close together.
_FEWEST_TO_WALK = 200


@dataclass(frozen=True, eq=False)
class Cells:
    """Voronoi cells. Cell c holds the points `order[bounds[c] : bounds[c + 1]]`."""

    centres: Float[np.ndarray, "c d"]
    bounds: Int[np.ndarray, " c+1"]
    order: Int[np.ndarray, " n"]


@dataclass(frozen=True, eq=False)
class Patches:
    """Cells of a mesh's vertices, and which of them lie within two edges of each vertex."""

    cells: Cells
    around: Bool[np.ndarray, "n c"]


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
    search, centres = _Search(queries, points, cells), cells.centres
    scores = _scores(queries, centres)
    own = scores.argmax(axis=1)
    search.visit(own[:, None] == np.arange(len(centres)))
    gram = centres @ centres.T
    reaches = np.sqrt(np.maximum(np.diag(gram)[:, None] + np.diag(gram) - 2 * gram, 0))[own]
    reaches *= reach * np.sqrt(search.squared_distances())[:, None]
    # The wall between two cells is (difference of scores) / (distance of centres) away.
    reaches += scores
    search.visit(reaches >= np.take_along_axis(scores, own[:, None], 1))
    return search.found


def nearest_from(
    guesses: Int[np.ndarray, " m"],
    queries: Float[np.ndarray, "m k"],
    points: Float[np.ndarray, "n k"],
    patches: Patches,
) -> Int[np.ndarray, " m"]:
    """`nearest` among a mesh's spectral coordinates, by walking downhill over the mesh from each guess.

    Far parts of a mesh are nearly orthogonal there, so a walk that ends close to its query is the best one.
    """
    if len(queries) * len(points) <= _FEW_PAIRS or points.shape[1] < _FEWEST_TO_WALK:
        return nearest(queries, points)
    search = _Search(queries, points, patches.cells)
    search.visit(patches.around[guesses])
    while search.visit(patches.around[search.found]):
        pass
    is_far = search.squared_distances() > _CLOSE * np.vecdot(queries, queries)
    # No wall keeps such a query out of many cells, so the full product is quicker than `nearest`.
    rows = np.flatnonzero(is_far | (is_far.mean() > _MOST_FAR))
    for block in np.array_split(rows, 1 + len(rows) // _BLOCK_ROWS):
        search.found[block] = _scores(queries[block], points).argmax(axis=1)
    return search.found


def patches_of(vertices: Float[np.ndarray, "n 3"], edges: Int[np.ndarray, "e 2"]) -> Patches:
    cells, count = cells_of(vertices), len(vertices)
    around = scipy.sparse.csc_array((np.ones(count, bool), cells.order, cells.bounds))
    links = scipy.sparse.csr_array((np.ones(len(edges), bool), tuple(edges.T)), (count, count))
    for _ in range(2):
        around += (links + links.T) @ around
    return Patches(cells, around.toarray("C"))


def patch_order(points: Float[np.ndarray, "n d"], size: int, part: int) -> Int[np.ndarray, " n"]:
    """An order in which each run of `size` points lies together, as does each `part` of it."""

    def halved(indices: np.ndarray) -> list[np.ndarray]:
        if len(indices) <= part:
            return [indices]
        unit, centred = size if len(indices) > size else part, points[indices] - points[indices].mean(axis=0)
        indices = indices[np.argsort(centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1])]
        half = -(-len(indices) // unit) // 2 * unit
        return halved(indices[:half]) + halved(indices[half:])

    return np.concatenate(halved(np.arange(len(points))))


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


class _Search:
    """The nearest point to each query among the cells that it has visited."""

    def __init__(
        self, queries: Float[np.ndarray, "m d"], points: Float[np.ndarray, "n d"], cells: Cells
    ) -> None:
        self._queries, self._cells, self._ordered = queries, cells, points.take(cells.order, 0)
        self._offsets = np.vecdot(self._ordered, self._ordered) / 2
        self._visited = np.zeros((len(queries), len(cells.centres)), bool)
        self._best = np.full(len(queries), -np.inf, queries.dtype)
        self.found = np.zeros(len(queries), np.int64)

    def visit(self, wanted: Bool[np.ndarray, "m c"]) -> bool:
        """Returns whether any of the visits was a first one."""
        bounds, everyone = self._cells.bounds, np.arange(len(wanted))
        rows, asked = np.divmod(np.flatnonzero(wanted > self._visited), wanted.shape[1])
        # Small integers get a radix sort, which is quicker than transposing `wanted`.
        by_cell = np.argsort(asked.astype(np.min_scalar_type(len(bounds))), kind="stable")
        rows, asked = rows[by_cell], asked[by_cell]
        self._visited |= wanted
        ends = np.searchsorted(asked, np.arange(len(bounds))).tolist()
        winners, values = np.empty(len(rows), np.int64), np.empty(len(rows), self._best.dtype)
        for (first, last), (start, stop) in zip(pairwise(ends), pairwise(bounds.tolist()), strict=True):
            if first < last:
                table = self._queries.take(rows[first:last], 0) @ self._ordered[start:stop].T
                table -= self._offsets[start:stop]
                values[first:last] = table[everyone[: last - first], table.argmax(1, winners[first:last])]
        np.maximum.at(self._best, rows, values)
        won = np.flatnonzero(values == self._best[rows])
        self.found[rows[won]] = self._cells.order[bounds[asked[won]] + winners[won]]
        return len(rows) > 0

    def squared_distances(self) -> Float[np.ndarray, " m"]:
        return np.maximum(np.vecdot(self._queries, self._queries) - 2 * self._best, 0)


def _scores(queries: Float[np.ndarray, "m d"], points: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "m n"]:
    """The higher, the nearer."""
    table = queries @ points.T
    table -= np.vecdot(points, points) / 2
    return table
