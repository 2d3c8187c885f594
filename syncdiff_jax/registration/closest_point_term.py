"""How a surface is pulled onto a near one: by closest points with like normals and curvature, both ways."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from syncdiff_jax.geometry.two_level import DeformationGraph

# Searches may return a point that is this much farther than the closest, which makes them far quicker.
_SLACK = 0.5
# A gap of this many times the median pulls half as hard.
_TRUST = 5.0
# Beside the normal.
_CURVATURE = 0.7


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
        seekers: the points of it that look for a moving point in turn; None if a part is moving.
        normal_weight: how far a point would go for a normal that agrees.
        slides: points are pulled only along the surface's normal, so they do not gather at its vertices.
    """

    surface: DeformationGraph
    seekers: DeformationGraph | None
    normal_weight: float
    slides: bool = False

    @cached_property
    def _tree(self) -> KDTree:
        return _tree_of(self._keys(self.surface))

    def _keys(self, net: DeformationGraph) -> Float[np.ndarray, "n 7"]:
        return np.hstack([net.points, self.normal_weight * np.c_[net.normals, _CURVATURE * net.curvature]])

    def closest(
        self, moving: DeformationGraph, slack: float = _SLACK
    ) -> tuple[Float[np.ndarray, " n"], Int[np.ndarray, " n"]]:
        """The gap to the surface, and its point, for each moving one."""
        return self._tree.query(self._keys(moving), eps=slack)

    def found_by(
        self, seekers: DeformationGraph, moving: DeformationGraph, slack: float = _SLACK
    ) -> tuple[Float[np.ndarray, " m"], Int[np.ndarray, " m"]]:
        return _tree_of(self._keys(moving)).query(self._keys(seekers), eps=slack)

    def pull(self, moving: DeformationGraph) -> Pull:
        points, (gaps, found) = moving.points, self.closest(moving)
        weight = moving.mass * _trust(gaps) * ~(self.surface.on_rim[found] & ~moving.on_rim)
        steps, theirs = self.surface.points[found] - points, self.surface.normals[found]
        force = weight[:, None] * (theirs * np.vecdot(steps, theirs)[:, None] if self.slides else steps)
        if (seekers := self.seekers) is None:
            return Pull(force, weight)
        gaps, found = self.found_by(seekers, moving)
        back = seekers.mass * _trust(gaps) * ~(moving.on_rim[found] & ~seekers.on_rim)
        pulls = (back[:, None] * (seekers.points - points[found])).T
        force += np.stack([np.bincount(found, axis, len(points)) for axis in pulls], axis=1)
        return Pull(force / 2, (weight + np.bincount(found, back, len(points))) / 2)


def _tree_of(keys: Float[np.ndarray, "n 7"]) -> KDTree:
    return KDTree(keys, balanced_tree=False, compact_nodes=False)


def _trust(gaps: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """Cauchy's weights, so that what has no counterpart pulls little."""
    return 1 / (1 + (gaps / (_TRUST * np.median(gaps) + 1e-9)) ** 2)
