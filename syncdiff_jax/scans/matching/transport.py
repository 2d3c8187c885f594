"""Rough maps from the surfaces' own distances, which no pose changes much.

A point's match should lie as far from the other matches as the point lies from the other points. With soft
matches that is the entropic Gromov–Wasserstein iteration (Solomon et al. 2016). It finds limbs that a map has
missed, and is blind to reflection. Between whole shapes every point sends all of its area. Between incomplete
ones, a point whose best match keeps the distances badly sends none (Chapel et al. 2020).
"""

from collections.abc import Sequence
from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial.distance import cdist

from syncdiff_jax.geometry.nearest import nearest
from syncdiff_jax.geometry.two_level import TwoLevelSurface

Plans = Float[np.ndarray, "b ny nx"]
# The least and the greatest factor by which Y may be scaled. Whole shapes have none.
Limits = tuple[float, float] | None

# Samples for the search over many starts, of whole and of incomplete shapes, and for tightening one map.
_FEW, _FEW_OF_PARTS, _MANY = 96, 80, 256
# The width of the soft matches in each round. For whole shapes it is a share of the distances' spread.
_GEODESIC_WIDTHS, _COMMUTE_WIDTHS = (0.45, 0.3, 0.2, 0.15), (0.2, 0.12, 0.08)
# For incomplete shapes it is the root of a length at unit area.
_SEARCH_WIDTHS, _FINAL_WIDTHS, _START_WIDTH = (0.07, 0.05, 0.04, 0.035), (0.045, 0.035, 0.03, 0.025), 0.045
# Under one, so that a limb may be larger on one whole shape than on the other.
_BALANCE, _SINKHORN_ROUNDS = np.float32(0.9), 5
# A partial match is worth making if it is worse than a typical one by less than this many squared widths.
_WORTH = 0.75
# Starts pair four extremities of whole shapes, or two of incomplete ones, out of the first six.
_EXTREMITIES, _WHOLE_STARTS, _PARTIAL_STARTS = 6, 160, 300
# Whole maps differ if an extremity moves by this share of the mean distance, and partial ones if their
# matches lie this far apart in the mean.
_MOVED, _APART = 0.45, 0.1
_SWEEPING = 0.1


class Transport(NamedTuple):
    """A place near X for each of Y's samples, how hard each is pulled there, and Y's scale."""

    goals: Float[np.ndarray, "m 3"]
    weights: Float[np.ndarray, " m"]
    scale: float | None


class RoughMap(NamedTuple):
    """One of X's samples for each of Y's first samples, the share of its area that goes, and Y's scale."""

    y_to_x: Int[np.ndarray, " p"]
    sent: Float[np.ndarray, " p"]
    scale: float | None = None


class _Profiles(NamedTuple):
    """The distances among a shape's first samples, and the area that each stands for."""

    distances: Float[np.ndarray, "few few"]
    mass: Float[np.ndarray, " few"]

    @classmethod
    def geodesic(cls, shape: TwoLevelSurface, count: int) -> "_Profiles":
        distances = shape.distances[:, :count]
        mass = np.bincount(distances.argmin(axis=1), shape.coarse.mass, distances.shape[1]) + 1e-9
        # The root makes near points count for more.
        return cls(np.sqrt(distances[:count]), mass.astype(np.float32))

    @classmethod
    def commute(cls, shape: TwoLevelSurface, count: int) -> "_Profiles":
        """Commute times tell limbs apart less well than geodesics, and change less where a body bends."""
        operators = shape.operators
        places = operators.basis[shape.samples[:count], :100] / np.sqrt(operators.eigenvalues[:100] + 1)
        apart = cdist(places, places).astype(np.float32)
        # A small loose piece is almost infinitely far from the rest.
        return cls.geodesic(shape, count)._replace(distances=np.minimum(apart, 3 * np.median(apart)))

    def standardised(self) -> "_Profiles":
        mass = self.mass / self.mass.sum()
        distances = self.distances - mass @ self.distances @ mass
        return _Profiles(distances / np.sqrt(mass @ distances**2 @ mass), mass)


def tightened(x: TwoLevelSurface, y: TwoLevelSurface, rough: RoughMap, limits: Limits = None) -> Transport:
    """A map that keeps distances better."""
    on_x, on_y = _Profiles.geodesic(x, _MANY), _Profiles.geodesic(y, _MANY)
    plans, scale = _plans(x, on_y, rough.y_to_x[None], rough.sent), None
    if limits:
        plans, scales, _ = _iterated(on_x, on_y, plans, _FINAL_WIDTHS, limits)
        scale = float(scales[0])
    else:
        for kind, widths in ((_Profiles.geodesic, _GEODESIC_WIDTHS), (_Profiles.commute, _COMMUTE_WIDTHS)):
            on_x, on_y = kind(x, _MANY).standardised(), kind(y, _MANY).standardised()
            plans = _iterated(on_x, on_y, plans, widths)[0]
    totals = plans[0].sum(axis=1, keepdims=True) + 1e-20
    goals, sent = plans[0] / totals @ x.coarse.points[:_MANY], totals[:, 0] / ((scale or 1) ** 2 * on_y.mass)
    # Only these samples have goals, so they pull for the others too.
    rest = len(y.distances) - len(goals)
    return Transport(
        np.pad(goals, ((0, rest), (0, 0))), np.pad(sent**2 * (1 + rest / len(goals)), (0, rest)), scale
    )


def whole_maps(x: TwoLevelSurface, y: TwoLevelSurface, count: int) -> list[RoughMap]:
    """Different maps between whole shapes, from many pairings of four extremities. The best is first."""
    on_x, on_y = (_Profiles.geodesic(shape, _FEW).standardised() for shape in (x, y))
    apart_x, apart_y = (each / each.mean() for each in (x.distances[:_FEW, :_FEW], y.distances[:_FEW, :_FEW]))
    ends, watched = _extremities(apart_x, 4), _extremities(apart_y, _EXTREMITIES + 1)
    orders = np.array(list(permutations(watched[:_EXTREMITIES], 4)))
    costs = ((apart_y.mean(axis=1)[orders] - apart_x.mean(axis=1)[ends]) ** 2).sum(axis=1) + sum(
        (apart_y[orders[:, i], orders[:, j]] - apart_x[ends[i], ends[j]]) ** 2
        for i, j in combinations(range(4), 2)
    )
    starts = [by_landmarks(x, y, ends, order, _FEW) for order in orders[np.argsort(costs)[:_WHOLE_STARTS]]]
    plans = _plans(x, on_y, np.array(starts), on_y.mass)
    maps = _iterated(on_x, on_y, plans, _GEODESIC_WIDTHS)[0].argmax(axis=2)
    changes = on_x.distances[maps[:, :, None], maps[:, None]] - on_y.distances
    kept: list[int] = []
    for index in np.argsort(changes**2 @ on_y.mass @ on_y.mass):
        if (apart_x[maps[kept][:, watched], maps[index, watched]].max(axis=1) > _MOVED).all():
            kept.append(index)
    return [RoughMap(maps[index], np.ones(maps.shape[1])) for index in kept[:count]]


def partial_maps(
    x: TwoLevelSurface, y: TwoLevelSurface, count: int, scales: Sequence[float], limits: tuple[float, float]
) -> list[RoughMap]:
    """Different maps from many pairings of two extremities. Those that move the most area well are first."""
    on_x, on_y = (_Profiles.geodesic(shape, _FEW_OF_PARTS) for shape in (x, y))
    starts = _partial_starts(x, y, on_x, on_y, np.array(scales), limits)
    plans, scale, merit = _iterated(on_x, on_y, starts, _SEARCH_WIDTHS, limits)
    maps, sent = plans.argmax(axis=2), plans.sum(axis=2) / (scale[:, None] ** 2 * on_y.mass)
    kept: list[int] = []
    for index in np.argsort(-merit):
        moved = np.where((sent[kept] > 0.5) & (sent[index] > 0.5), x.distances[maps[kept], maps[index]], 0)
        moved += 2 * _APART * np.abs(sent[kept] - sent[index])
        if len(kept) < count and (moved.mean(axis=1) > _APART).all():
            kept.append(index)
    return [RoughMap(maps[index], sent[index], float(scale[index])) for index in kept]


def is_sweeping(shape: TwoLevelSurface, own: Int[np.ndarray, " few"]) -> bool:
    """A shape's map onto itself exchanges more than two limbs."""
    return bool(shape.distances[np.arange(len(own)), own].mean() > _SWEEPING)


def images_under(
    shape: TwoLevelSurface, own: Int[np.ndarray, " few"], cells: Int[np.ndarray, " p"]
) -> Int[np.ndarray, " p"]:
    """Where a map of the shape's first samples onto itself takes any of its samples."""
    return own[shape.distances[cells, : len(own)].argmin(axis=1)]


def by_landmarks(
    x: TwoLevelSurface,
    y: TwoLevelSurface,
    on_x: Int[np.ndarray, " p"],
    on_y: Int[np.ndarray, " p"],
    count: int | None = None,
) -> Int[np.ndarray, " m"]:
    """Matches the first `count` samples by their distances to some landmarks, which are samples too."""
    keys_x, keys_y = x.distances[:count, on_x], y.distances[:count, on_y]
    return nearest(keys_y / keys_y.mean(axis=0), keys_x / keys_x.mean(axis=0))


def _extremities(
    distances: Float[np.ndarray, "m m"], count: int, inland: Float[np.ndarray, " m"] | float = np.inf
) -> Int[np.ndarray, " count"]:
    """Samples that lie far apart, and away from a cut, where the other shape need have no extremity."""
    found = [np.minimum(distances.mean(axis=1), inland).argmax()]
    while len(found) < count:
        found.append(np.minimum(distances[found].min(axis=0), 2 * inland).argmax())
    return np.array(found)


def _plans(
    x: TwoLevelSurface, y: _Profiles, maps: Int[np.ndarray, "b p"], sent: Float[np.ndarray, " p"]
) -> Plans:
    """How much each of Y's first samples sends to each of as many of X's."""
    few = len(y.mass)
    near, maps = x.distances[:, :few], maps[:, :few]
    plans, rows = np.zeros((len(maps), few, near.shape[1]), np.float32), np.arange(maps.shape[1])
    plans[np.arange(len(maps))[:, None], rows, near.argmin(axis=1)[maps]] = sent[rows] + 1e-6
    return plans


def _partial_starts(
    x: TwoLevelSurface,
    y: TwoLevelSurface,
    few_x: _Profiles,
    few_y: _Profiles,
    scales: np.ndarray,
    limits: tuple[float, float],
) -> Plans:
    """Each pairs two extremities of either shape, and matches the rest by their distances to those."""
    tips_x, tips_y = (
        _extremities(few.distances**2, _EXTREMITIES, shape.inland[: len(few.mass)])
        for shape, few in ((x, few_x), (y, few_y))
    )
    on_x, on_y = np.array(list(permutations(tips_x, 2))), np.array(list(combinations(tips_y, 2)))
    on_x, on_y = np.repeat(on_x, len(on_y), axis=0), np.tile(on_y, (len(on_x), 1))
    ratios = (x.distances[*on_x.T] + 1e-6) / (y.distances[*on_y.T] + 1e-6)
    scale = np.clip(ratios, *limits).astype(np.float32)
    keys_x, keys_y = few_x.distances[on_x] ** 2, few_y.distances[on_y] ** 2 * scale[:, None, None]
    # Like extremities have like areas around them.
    unlike = np.zeros(len(scale))
    for radius in (0.15, 0.4):
        around_x = np.exp(-((keys_x / radius) ** 2)) @ few_x.mass
        around_y = np.exp(-((keys_y / radius) ** 2)) @ few_y.mass * scale[:, None] ** 2
        unlike += np.abs(np.log(around_x / around_y)).mean(axis=1)
    chosen = np.argsort(4 * np.abs(np.log(ratios[:, None] / scales)).min(axis=1) + unlike)[:_PARTIAL_STARTS]
    costs = ((keys_y[chosen, ..., None] - keys_x[chosen, :, None]) ** 2).mean(axis=1)
    return _partly_sent(_WORTH - costs / _START_WIDTH**2, few_x, few_y, scale[chosen])


def _iterated(
    x: _Profiles, y: _Profiles, plans: Plans, widths: Sequence[float], limits: Limits = None
) -> tuple[Plans, Float[np.ndarray, " b"], Float[np.ndarray, " b"]]:
    """The plans, their scales, and how much of both shapes each moves while it keeps the distances."""
    if len(plans) > 10:
        # A few at a time stay in the processor's cache.
        found = (
            _iterated(x, y, some, widths, limits) for some in np.array_split(plans, len(plans) // 10 + 1)
        )
        return tuple(map(np.concatenate, zip(*found, strict=True)))  # type: ignore[return-value]
    for width in widths:
        plans = plans / plans.sum(axis=(1, 2), keepdims=True)
        rows, columns = plans.sum(axis=2), plans.sum(axis=1)
        far_x, far_y = columns @ x.distances**2, rows @ y.distances**2
        scale = np.clip(np.vecdot(far_x, columns) / np.vecdot(far_y, rows), *(limits or (1, 1)))
        costs = -2 * np.sqrt(scale)[:, None, None] * (y.distances @ (plans @ x.distances))
        costs += far_x[:, None] + (scale[:, None] * far_y)[..., None]
        least = costs.min(axis=2)
        typical = np.vecdot(least, rows)
        if limits:
            plans = _partly_sent(_WORTH - (costs - typical[:, None, None]) / width**2, x, y, scale)
        else:
            plans = _wholly_sent((least[..., None] - costs) / width**2, x, y)
    moved = plans.sum(axis=(1, 2))
    shares = moved / x.mass.sum(), moved / (scale**2 * y.mass.sum())
    return plans, scale, np.sqrt(shares[0] * shares[1]) * np.maximum(*shares) / (typical + 1e-4)


def _wholly_sent(logits: Plans, x: _Profiles, y: _Profiles) -> Plans:
    """Sinkhorn's rounds, in which every point of Y sends all of its area."""
    kernel, columns = np.exp(np.maximum(logits, -30)), x.mass[None]
    for _ in range(_SINKHORN_ROUNDS):
        rows = y.mass[:, None] / (kernel @ columns.mT)
        columns = x.mass / (rows.mT @ kernel + np.float32(1e-12)) ** _BALANCE
    return kernel * columns * (y.mass[:, None] / (kernel @ columns.mT))


def _partly_sent(logits: Plans, x: _Profiles, y: _Profiles, scale: Float[np.ndarray, " b"]) -> Plans:
    """Sinkhorn's rounds, in which a point may keep some of its area, but never spends more than it has."""
    kernel = np.exp(np.clip(logits, -30, 30, dtype=np.float32)) * (x.mass / x.mass.mean())
    areas, columns = (scale[:, None] ** 2 * y.mass)[..., None], np.ones_like(kernel[:, :1])
    for _ in range(_SINKHORN_ROUNDS):
        rows = areas / np.maximum(kernel @ columns.mT, 1)
        columns = np.minimum(x.mass / (rows.mT @ kernel + 1e-20), 1)
    return kernel * columns * (areas / np.maximum(kernel @ columns.mT, 1))
