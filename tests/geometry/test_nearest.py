from functools import cache

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from syncdiff_jax.geometry import nearest as searches
from syncdiff_jax.geometry.nearest import nearest, nearest_from, patches_of
from tests.support import operators


@cache
def figure():
    return operators(0, 1500, 200)


def mapped(basis):
    k = basis.shape[1]
    inexact = np.eye(k) + 0.2 * np.random.default_rng(0).normal(size=(k, k)) / np.sqrt(k)
    return (basis @ inexact).astype(np.float32)


def share_right(found, queries, points):
    """Ties within float32's rounding count as right."""
    table = cdist(queries, points, "sqeuclidean")
    return np.mean(table[np.arange(len(found)), found] < table.min(axis=1) + 1e-4)


@pytest.mark.parametrize("k", [10, 200])
def test_the_search_in_cells_is_exact_at_full_reach_and_nearly_so_by_default(k):
    points = figure().basis[:, :k]
    queries = mapped(points)
    assert share_right(nearest(queries, points, reach=1), queries, points) == 1
    assert share_right(nearest(queries, points), queries, points) >= 0.999
    assert share_right(nearest(queries, points, reach=0), queries, points) < 1


def test_walks_from_near_guesses_need_no_full_product(monkeypatch):
    points, vertices = figure().basis, figure().vertices
    queries, guesses = mapped(points), cdist(vertices, vertices).argsort(axis=1)[:, 3]
    patches, scores, rows = patches_of(vertices, figure().edges), searches._scores, []
    monkeypatch.setattr(searches, "_scores", lambda few, every: rows.append(len(few)) or scores(few, every))
    assert share_right(nearest_from(guesses, queries, points, patches), queries, points) >= 0.999
    assert sum(rows) < len(queries) / 20


@pytest.mark.parametrize("k", [10, 200])
@pytest.mark.parametrize("wrong", [0.2, 1])
def test_wrong_guesses_do_not_change_what_is_found(k, wrong):
    points, rng = figure().basis[:, :k], np.random.default_rng(0)
    own = np.arange(len(points))
    queries, guesses = mapped(points), np.where(rng.random(len(own)) < wrong, rng.permutation(own), own)
    found = nearest_from(guesses, queries, points, patches_of(figure().vertices, figure().edges))
    assert share_right(found, queries, points) >= 0.999
