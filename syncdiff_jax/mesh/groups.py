"""Grouping equal rows and linked items."""

import numpy as np
from jaxtyping import Int, Real


def group_rows(rows: Real[np.ndarray, "n d"]) -> tuple[Int[np.ndarray, " groups"], Int[np.ndarray, " n"]]:
    """The first of each group of equal rows, in the rows' order, and every row's group."""
    order = np.lexsort(rows.T)
    ordered = rows[order]
    opens_group = np.ones(len(rows), bool)
    opens_group[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    leader = np.empty(len(rows), np.int64)
    leader[order] = order[opens_group][np.cumsum(opens_group) - 1]
    is_leader = leader == np.arange(len(rows))
    return np.flatnonzero(is_leader), (np.cumsum(is_leader) - 1)[leader]


def linked_groups(count: int, links: Int[np.ndarray, "links 2"]) -> Int[np.ndarray, " n"]:
    """Labels the connected components of a graph on `count` items."""
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import connected_components

    graph = coo_matrix((np.ones(len(links), bool), tuple(links.T)), shape=(count, count))
    return connected_components(graph, directed=False)[1].astype(np.int64)


def lowest_in_groups(
    group: Int[np.ndarray, " n"], cost: Real[np.ndarray, " n"]
) -> Int[np.ndarray, " groups"]:
    """The item of least cost in each group that has any, in the order of the groups' numbers."""
    order = np.argsort(cost, kind="stable")
    return order[np.unique(group[order], return_index=True)[1]]
