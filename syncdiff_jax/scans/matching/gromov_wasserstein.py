"""Rough maps from the surfaces' own distances, which no pose changes much.

A point's match should lie as far from the other matches as the point lies from the other points. Softly
and with the area kept, that is the entropic Gromov–Wasserstein iteration (Solomon et al. 2016). It finds
limbs that a map has missed, and is blind to reflection.
"""

from dataclasses import dataclass
from itertools import combinations, permutations

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial.distance import cdist

from syncdiff_jax.geometry.nearest import nearest
from syncdiff_jax.geometry.two_level import TwoLevelSurface

# Samples for the search over many starts, and for tightening one map.
_FEW, _MANY = 96, 256
# Widths of the soft matches in each round, as shares of the spread of the distances.
_SEARCH_WIDTHS = (0.45, 0.3, 0.2, 0.15)
_GEODESIC_WIDTHS, _COMMUTE_WIDTHS = (0.45, 0.3, 0.2, 0.15), (0.2, 0.12, 0.08)
# Under one, so that a limb may be larger on one shape than on the other.
_BALANCE, _BALANCING_ROUNDS = np.float32(0.9), 5
# X's first extremities are each paired with one of a larger set of Y's, since their order varies.
_ENDS, _CHOICES, _PAIRINGS = 4, 6, 160
# Maps differ if one of these many extremities moves by this share of the mean distance.
_WATCHED, _MOVED = 7, 0.45
_SWEEPING = 0.1


@dataclass(frozen=True, eq=False)
class _Profiles:
    """Each sample's distances to the first few, with mean zero and deviation one."""

    distances: Float[np.ndarray, "m few"]
    mass: Float[np.ndarray, " few"]
    cells: Int[np.ndarray, " m"]

    @classmethod
    def of(cls, shape: TwoLevelSurface, count: int, distances: Float[np.ndarray, "m _"]) -> "_Profiles":
        cells, distances = shape.distances[:, :count].argmin(axis=1), distances[:, :count].astype(np.float32)
        mass = (np.bincount(cells, shape.coarse.mass, distances.shape[1]) + 1e-9).astype(np.float32)
        mass /= mass.sum()
        distances -= mass @ distances[:count] @ mass
        return cls(distances / np.sqrt(mass @ distances[:count] ** 2 @ mass), mass, cells)

    @classmethod
    def geodesic(cls, shape: TwoLevelSurface, count: int) -> "_Profiles":
        # The root makes near points count for more.
        return cls.of(shape, count, np.sqrt(shape.distances[:, :count]))

    @classmethod
    def commute(cls, shape: TwoLevelSurface, count: int) -> "_Profiles":
        """Commute times tell limbs apart less well than geodesics, and change less where a body bends."""
        places = shape.operators.basis[shape.samples, :100] / np.sqrt(shape.operators.eigenvalues[:100] + 1)
        apart = cdist(places, places[:count])
        # A small loose piece is almost infinitely far from the rest.
        return cls.of(shape, count, np.minimum(apart, 3 * np.median(apart)))


class Tightener:
    """Turns maps between the samples of two shapes into ones that keep distances better."""

    def __init__(self, x: TwoLevelSurface, y: TwoLevelSurface) -> None:
        self._x, self._y = x, y
        self._geodesic = _Profiles.geodesic(x, _MANY), _Profiles.geodesic(y, _MANY)
        self._commute = _Profiles.commute(x, _MANY), _Profiles.commute(y, _MANY)

    def goals(self, y_to_x: Int[np.ndarray, " _"]) -> Float[np.ndarray, "m 3"]:
        """A place near X for each of Y's samples. The map need hold only Y's first few."""
        plan = _iterated(*self._geodesic, _plans(*self._geodesic, y_to_x), _GEODESIC_WIDTHS)
        plan = _iterated(*self._commute, plan, _COMMUTE_WIDTHS, every_row=True)
        return plan @ self._x.coarse.points[:_MANY] / plan.sum(axis=1, keepdims=True)


def rough_maps(x: TwoLevelSurface, y: TwoLevelSurface, count: int) -> list[Int[np.ndarray, " few"]]:
    """Different maps of Y's first samples, from many pairings of extremities. The best is first."""
    on_x, on_y = _Profiles.geodesic(x, _FEW), _Profiles.geodesic(y, _FEW)
    apart_x, apart_y = (s.distances[:_FEW, :_FEW] / _mean_distance(s) for s in (x, y))
    ends, watched = _extremities(apart_x, _ENDS), _extremities(apart_y, _WATCHED)
    orders = np.array(list(permutations(watched[:_CHOICES], _ENDS)))
    costs = ((apart_y.mean(axis=1)[orders] - apart_x.mean(axis=1)[ends]) ** 2).sum(axis=1) + sum(
        (apart_y[orders[:, i], orders[:, j]] - apart_x[ends[i], ends[j]]) ** 2
        for i, j in combinations(range(_ENDS), 2)
    )
    starts = np.array(
        [by_landmarks(x, y, ends, order, _FEW) for order in orders[np.argsort(costs)[:_PAIRINGS]]]
    )
    plans = (_iterated(on_x, on_y, _plans(on_x, on_y, some), _SEARCH_WIDTHS) for some in np.split(starts, 20))
    maps = np.vstack([some.argmax(axis=2) for some in plans])
    changes = on_x.distances[maps[:, :, None], maps[:, None]] - on_y.distances[:_FEW]
    kept: list[int] = []
    for index in np.argsort(changes**2 @ on_y.mass @ on_y.mass):
        if (apart_x[maps[kept][:, watched], maps[index, watched]].max(axis=1) > _MOVED).all():
            kept.append(index)
    return list(maps[kept[:count]])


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


def _mean_distance(shape: TwoLevelSurface) -> float:
    return float(shape.distances[:_FEW, :_FEW].mean())


def _extremities(distances: Float[np.ndarray, "m m"], count: int) -> Int[np.ndarray, " count"]:
    found = [distances.sum(axis=1).argmax()]
    while len(found) < count:
        found.append(distances[found].min(axis=0).argmax())
    return np.array(found)


def _plans(x: _Profiles, y: _Profiles, maps: Int[np.ndarray, "*b _"]) -> Float[np.ndarray, "*b ny nx"]:
    """How much area each sample of Y sends to each of X."""
    plans, known = (
        np.zeros((*maps.shape[:-1], len(y.mass), len(x.mass)), np.float32),
        maps[..., : len(y.mass)],
    )
    rows = known.shape[-1]
    np.put_along_axis(plans[..., :rows, :], x.cells[known][..., None], y.mass[:rows, None], axis=-1)
    return plans / y.mass[:rows].sum()


def _iterated(
    x: _Profiles, y: _Profiles, plans: Float[np.ndarray, "*b ny nx"], widths: tuple, every_row: bool = False
) -> Float[np.ndarray, "*b _ nx"]:
    few, own_x = len(y.mass), x.distances[: len(x.mass)]
    for left, width in enumerate(widths, 1 - len(widths)):
        own_y = y.distances if every_row and not left else y.distances[:few]
        kernel = own_y @ (plans @ own_x) - plans.sum(axis=-2, keepdims=True) @ own_x**2 / 2
        kernel -= kernel.max(axis=-1, keepdims=True)
        kernel *= np.float32(2 / width**2)
        np.exp(np.maximum(kernel, -30, out=kernel), out=kernel)
        columns = x.mass[None]
        for _ in range(_BALANCING_ROUNDS):
            rows = y.mass[:, None] / (kernel[..., :few, :] @ columns.mT)
            columns = x.mass / (rows.mT @ kernel[..., :few, :] + np.float32(1e-12)) ** _BALANCE
        kernel *= columns
        plans = (
            kernel if len(own_y) > few else kernel * (y.mass[:, None] / kernel.sum(axis=-1, keepdims=True))
        )
    return plans
