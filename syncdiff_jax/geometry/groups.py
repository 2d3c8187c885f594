"""Grouping equal rows and linked items."""

import numpy as np
from jaxtyping import Int, Real

_BLOCK = 2**15
_ODD_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


def in_blocks(count: int) -> list[slice]:
    """At least one slice. Work on a block stays in the cache, and its temporaries stay small."""
    return [slice(start, start + _BLOCK) for start in range(0, max(count, 1), _BLOCK)]


def group_rows(rows: Real[np.ndarray, "n d"]) -> tuple[Int[np.ndarray, " groups"], Int[np.ndarray, " n"]]:
    """The first of each group of equal rows, in the rows' order, and every row's group."""
    suspects = _maybe_repeated(rows)
    order = suspects[np.lexsort(rows[suspects].T)]
    ordered = rows[order]
    opens_group = np.ones(len(order), bool)
    opens_group[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    leader = np.arange(len(rows))
    leader[order] = order[opens_group][np.cumsum(opens_group) - 1]
    is_leader = leader == np.arange(len(rows))
    return np.flatnonzero(is_leader), (np.cumsum(is_leader) - 1)[leader]


def _maybe_repeated(rows: Real[np.ndarray, "n d"]) -> Int[np.ndarray, " suspects"]:
    """The rows that share a hash. Most rows are single, and one column sorts far faster than several."""
    hashes = np.zeros(len(rows), np.uint64)
    for column in rows.T:
        # Adding zero makes −0 and 0 the same bits.
        hashes ^= (column.astype(np.float64) + 0.0).view(np.uint64)
        hashes ^= hashes >> 32
        hashes *= _ODD_MULTIPLIER
    order = np.argsort(hashes)
    tied = np.flatnonzero(np.diff(hashes[order]) == 0)
    suspect = np.zeros(len(rows), bool)
    suspect[order[tied]] = suspect[order[tied + 1]] = True
    return np.flatnonzero(suspect)


def without_gaps(labels: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
    """Renumbers labels from 0, in their order."""
    if len(labels) and labels.min() >= 0 and labels.max() < 8 * len(labels):
        return (np.cumsum(np.bincount(labels) > 0) - 1)[labels]
    return np.unique(labels, return_inverse=True)[1]


def linked_groups(count: int, links: Int[np.ndarray, "links 2"]) -> Int[np.ndarray, " n"]:
    """Labels the connected components of a graph on `count` items."""
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import connected_components

    graph = coo_matrix((np.ones(len(links), bool), tuple(links.T)), shape=(count, count))
    return connected_components(graph, directed=False)[1].astype(np.int64)


def lowest_in_groups(
    group: Int[np.ndarray, " n"], cost: Real[np.ndarray, " n"]
) -> Int[np.ndarray, " groups"]:
    """The first item of least cost in each group that has any, in the order of the groups' numbers."""
    group, cost = without_gaps(group), np.fmin(cost, np.inf)
    least = np.full(group.max(initial=-1) + 1, np.inf)
    np.minimum.at(least, group, cost)
    ties = np.flatnonzero(cost == least[group])
    first = np.full(len(least), len(group))
    np.minimum.at(first, group[ties], ties)
    return first
