"""Rough maps between incomplete shapes from their own distances: partial Gromov–Wasserstein.

As in `gromov_wasserstein`, a match should keep the distances to all other matches. But no point need send or
receive all its area, and one whose best match keeps them badly sends none (Chapel et al. 2020).
"""

from collections.abc import Sequence
from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from syncdiff_jax.geometry.two_level import TwoLevelSurface

_FEW, _MANY = 80, 256
# Widths of the soft matches in each round, in roots of a length at unit area.
_SEARCH_WIDTHS, _FINAL_WIDTHS = (0.07, 0.05, 0.04, 0.035), (0.045, 0.035, 0.03, 0.025)
# A match is worth making if it is worse than a typical one by less than this many squared widths.
_WORTH, _BALANCING_ROUNDS = 0.75, 5
# A start pairs two extremities of each shape, and matches the rest by their distances to those.
_TIPS, _STARTS, _START_WIDTH = 6, 300, 0.045
# Two maps differ if their matches lie this far apart in the mean.
_APART = 0.1


class Transport(NamedTuple):
    """A place near X for each of Y's samples, how much of each goes there, and Y's scale."""

    goals: Float[np.ndarray, "m 3"]
    sent: Float[np.ndarray, " m"]
    scale: float


class _Side(NamedTuple):
    """The roots of each sample's distances to the first few, and the area that those stand for."""

    roots: Float[np.ndarray, "m few"]
    mass: Float[np.ndarray, " few"]

    @classmethod
    def of(cls, shape: TwoLevelSurface, count: int) -> "_Side":
        distances = shape.distances[:, :count]
        mass = np.bincount(distances.argmin(axis=1), shape.coarse.mass, distances.shape[1]) + 1e-9
        return cls(np.sqrt(distances), mass.astype(np.float32))


def transports(
    x: TwoLevelSurface, y: TwoLevelSurface, scales: Sequence[float], leeway: float, count: int
) -> list[Transport]:
    """Different ones, from many pairings of two extremities. Those that move the most area well are first."""
    few_x, few_y = _Side.of(x, _FEW), _Side.of(y, _FEW)
    limits = min(scales) / leeway, max(scales) * leeway
    plans, scale = _starts(x, y, few_x, few_y, np.array(scales), limits)
    found = [
        _iterated(few_x, few_y, plans[some], scale[some], _SEARCH_WIDTHS, limits)
        for some in np.array_split(np.arange(len(plans)), len(plans) // 10 + 1)
    ]
    plans, scale, merit = (np.concatenate(each) for each in zip(*found, strict=True))
    maps, sent = plans.argmax(axis=2), plans.sum(axis=2) / (scale[:, None] ** 2 * few_y.mass)
    kept: list[int] = []
    for index in np.argsort(-merit):
        moved = np.where((sent[kept] > 0.5) & (sent[index] > 0.5), x.distances[maps[kept], maps[index]], 0)
        moved += 2 * _APART * np.abs(sent[kept] - sent[index])
        if len(kept) < count and (moved.mean(axis=1) > _APART).all():
            kept.append(index)
    return [tightened(x, y, maps[index], sent[index], float(scale[index]), limits) for index in kept]


def tightened(
    x: TwoLevelSurface,
    y: TwoLevelSurface,
    y_to_x: Int[np.ndarray, " _"],
    sent: Float[np.ndarray, " _"],
    scale: float,
    limits: tuple[float, float],
) -> Transport:
    """From a map of Y's first samples to X's samples, and how much of each takes part."""
    on_x, on_y = _Side.of(x, _MANY), _Side.of(y, _MANY)
    plan = np.zeros((1, len(on_y.mass), len(on_x.mass)), np.float32)
    rows = np.arange(min(len(y_to_x), len(on_y.mass)))
    plan[0, rows, on_x.roots[y_to_x[rows]].argmin(axis=1)] = sent[rows] + 1e-6
    (plan,), (scale,), _ = _iterated(on_x, on_y, plan, np.array([scale], np.float32), _FINAL_WIDTHS, limits)
    totals = plan.sum(axis=1, keepdims=True) + 1e-20
    goals, sent = plan / totals @ x.coarse.points[: len(on_x.mass)], totals[:, 0] / (scale**2 * on_y.mass)
    # Only these samples have goals, so they pull for the others too.
    rest = len(y.distances) - len(goals)
    return Transport(
        np.pad(goals, ((0, rest), (0, 0))), np.pad(sent**2 * (1 + rest / len(goals)), (0, rest)), float(scale)
    )


def _tips(shape: TwoLevelSurface) -> list[int]:
    """Samples that lie far apart, and away from the rim, where the other shape need have no extremity."""
    distances, inland = shape.distances[:_FEW, :_FEW], shape.inland[:_FEW]
    found = [int(np.minimum(distances.mean(axis=1), inland).argmax())]
    while len(found) < _TIPS:
        found.append(int(np.minimum(distances[found].min(axis=0), 2 * inland).argmax()))
    return found


def _starts(
    x: TwoLevelSurface,
    y: TwoLevelSurface,
    few_x: _Side,
    few_y: _Side,
    scales: np.ndarray,
    limits: tuple[float, float],
) -> tuple[Float[np.ndarray, "b ny nx"], Float[np.ndarray, " b"]]:
    on_x, on_y = np.array(list(permutations(_tips(x), 2))), np.array(list(combinations(_tips(y), 2)))
    on_x, on_y = np.repeat(on_x, len(on_y), axis=0), np.tile(on_y, (len(on_x), 1))
    ratios = (x.distances[*on_x.T] + 1e-6) / (y.distances[*on_y.T] + 1e-6)
    # Alike tips have alike areas around them.
    profiles = [
        np.exp(-((side.roots[tips] ** 2 / (radius * size)) ** 2)) @ side.mass / size[..., 0] ** 2
        for radius in (0.15, 0.4)
        for side, tips, size in (
            (few_x, on_x, np.ones((len(on_x), 1, 1))),
            (few_y, on_y, 1 / np.clip(ratios, *limits)[:, None, None]),
        )
    ]
    unlike = sum(
        np.abs(np.log(a / b)).mean(axis=1) for a, b in zip(profiles[::2], profiles[1::2], strict=True)
    )
    chosen = np.argsort(4 * np.abs(np.log(ratios[:, None] / scales)).min(axis=1) + unlike)[:_STARTS]
    scale = np.clip(ratios[chosen], *limits).astype(np.float32)
    keys_x = few_x.roots[: len(few_x.mass)].T[on_x[chosen]] ** 2
    keys_y = few_y.roots[: len(few_y.mass)].T[on_y[chosen]] ** 2 * scale[:, None, None]
    costs = ((keys_y[..., None] - keys_x[:, :, None]) ** 2).mean(axis=1)
    return _balanced(_WORTH - costs / _START_WIDTH**2, few_x, few_y, scale), scale


def _iterated(
    x: _Side,
    y: _Side,
    plans: Float[np.ndarray, "b ny nx"],
    scale: Float[np.ndarray, " b"],
    widths: tuple,
    limits: tuple[float, float],
) -> tuple[Float[np.ndarray, "b ny nx"], Float[np.ndarray, " b"], Float[np.ndarray, " b"]]:
    """The plans, their scales, and how much of both shapes each moves while it keeps the distances."""
    own_x, own_y = x.roots[: len(x.mass)], y.roots[: len(y.mass)]
    for width in widths:
        plans = plans / plans.sum(axis=(1, 2), keepdims=True)
        rows, columns = plans.sum(axis=2), plans.sum(axis=1)
        far_x, far_y = columns @ own_x**2, rows @ own_y**2
        scale = np.clip(np.vecdot(far_x, columns) / np.vecdot(far_y, rows), *limits)
        costs = -2 * np.sqrt(scale)[:, None, None] * (own_y @ (plans @ own_x))
        costs += far_x[:, None] + (scale[:, None] * far_y)[..., None]
        costs -= (typical := np.vecdot(costs.min(axis=2), rows))[:, None, None]
        plans = _balanced(_WORTH - costs / width**2, x, y, scale)
    moved = plans.sum(axis=(1, 2))
    shares = moved / x.mass.sum(), moved / (scale**2 * y.mass.sum())
    return plans, scale, np.sqrt(shares[0] * shares[1]) * np.maximum(*shares) / (typical + 1e-4)


def _balanced(
    logits: Float[np.ndarray, "b ny nx"], x: _Side, y: _Side, scale: Float[np.ndarray, " b"]
) -> Float[np.ndarray, "b ny nx"]:
    """Sinkhorn's rounds, in which a point may keep some of its area, but never spends more than it has."""
    kernel = np.exp(np.clip(logits, -30, 30, dtype=np.float32)) * (x.mass / x.mass.mean())
    areas, columns = (scale[:, None] ** 2 * y.mass)[..., None], np.ones_like(kernel[:, :1])
    for _ in range(_BALANCING_ROUNDS):
        rows = areas / np.maximum(kernel @ columns.mT, 1)
        columns = np.minimum(x.mass / (rows.mT @ kernel + 1e-20), 1)
    return kernel * columns * (areas / np.maximum(kernel @ columns.mT, 1))
