"""How a surface is pulled onto a near one: by closest points with like normals and curvature, both ways."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from syncdiff_jax.geometry.two_level import DeformationGraph

# Searches may return a point that is this much farther than the closest, which makes them far quicker.
_SLACK = 0.5
# A gap of this many times the median pulls half as hard.
_TRUST = 5.0
# Beside the normal.
_CURVATURE = 0.7


Weights = Float[np.ndarray, " _"]


class Search(NamedTuple):
    """Each point's gap to the other surface, and its closest point there."""

    gaps: Float[np.ndarray, " n"]
    found: Int[np.ndarray, " n"]


class Pins(NamedTuple):
    """Points of the moving net, and the places where they must end."""

    indices: Int[np.ndarray, " p"]
    places: Float[np.ndarray, "p 3"]


class Pull(NamedTuple):
    """The sum of weight × (goal − position) on each moving point, and the sum of those weights."""

    force: Float[np.ndarray, "n 3"]
    weight: Float[np.ndarray, " n"]


@dataclass(frozen=True, eq=False)
class ClosestPointTerm:
    """A surface to be lain on.

    Attributes:
        surface: is searched for each moving point.
        seekers: the points of it that look for a moving point in rotation, if any do.
        normal_weight: how far a point would go for a normal that agrees.
        slides: points are pulled only along the surface's normal, so they do not gather at its vertices.
        trusted: how much each moving point is pulled at all.
    """

    surface: DeformationGraph
    seekers: DeformationGraph | None
    normal_weight: float
    slides: bool = False
    trusted: Weights | float = 1.0

    @cached_property
    def _tree(self) -> KDTree:
        return _tree_of(self._keys(self.surface))

    def _keys(self, net: DeformationGraph) -> Float[np.ndarray, "n 7"]:
        return np.hstack([net.points, self.normal_weight * np.c_[net.normals, _CURVATURE * net.curvature]])

    def closest(self, moving: DeformationGraph, slack: float = _SLACK) -> Search:
        return Search(*self._tree.query(self._keys(moving), eps=slack))

    def found_by(self, seekers: DeformationGraph, moving: DeformationGraph, slack: float = _SLACK) -> Search:
        return Search(*_tree_of(self._keys(moving)).query(self._keys(seekers), eps=slack))

    def pull(self, moving: DeformationGraph) -> Pull:
        points, seekers, forth = moving.points, self.seekers, self.closest(moving)
        back = self.found_by(seekers, moving) if seekers else None
        weight, back_weight = self._weights(moving, forth, back)
        steps, theirs = self.surface.points[forth.found] - points, self.surface.normals[forth.found]
        force = weight[:, None] * (theirs * np.vecdot(steps, theirs)[:, None] if self.slides else steps)
        if not (seekers and back):
            return Pull(force, weight)
        pulls = (back_weight[:, None] * (seekers.points - points[back.found])).T
        force += np.stack([np.bincount(back.found, axis, len(points)) for axis in pulls], axis=1)
        return Pull(force / 2, (weight + np.bincount(back.found, back_weight, len(points))) / 2)

    def _weights(
        self, moving: DeformationGraph, forth: Search, back: Search | None
    ) -> tuple[Weights, Weights]:
        """Of the moving points, and of the seekers. A boundary draws only the other boundary."""

        def of(own: DeformationGraph, other: DeformationGraph, search: Search) -> Weights:
            return own.mass * trust(search.gaps) * ~(other.on_boundary[search.found] & ~own.on_boundary)

        theirs = of(self.seekers, moving, back) if self.seekers and back else np.zeros(0)
        return self.trusted * of(moving, self.surface, forth), theirs


def _tree_of(keys: Float[np.ndarray, "n 7"]) -> KDTree:
    return KDTree(keys, balanced_tree=False, compact_nodes=False)


def trust(gaps: Float[np.ndarray, " n"], counted: Bool[np.ndarray, " n"] | None = None) -> Weights:
    """Cauchy's weights, so that what has no counterpart pulls little."""
    typical = np.median(gaps if counted is None or not counted.any() else gaps[counted])
    return 1 / (1 + (gaps / (_TRUST * typical + 1e-9)) ** 2)
