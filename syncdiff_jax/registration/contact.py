"""How a surface that lies near another is pulled onto it: by closest points with like normals, both ways."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from syncdiff_jax.geometry.sketch import Net

# Searches may return a point that is this much farther than the closest, which makes them far quicker.
_SLACK = 0.5
# A gap of this many times the median pulls half as hard.
_TRUST = 3.0


class Pins(NamedTuple):
    """Points of the moving net, and the places where they must end."""

    indices: Int[np.ndarray, " p"]
    places: Float[np.ndarray, "p 3"]


class Pull(NamedTuple):
    """The sum of weight × (goal − position) on each moving point, and the sum of those weights."""

    force: Float[np.ndarray, "n 3"]
    weight: Float[np.ndarray, " n"]


@dataclass(frozen=True, eq=False)
class Contact:
    """A surface to be lain on.

    Attributes:
        surface: is searched for each moving point.
        seekers: the points of it that look for a moving point in turn; None if a part is moving.
        normal_weight: how far a point would go for a normal that agrees.
        slides: points are pulled only along the surface's normal, so they do not gather at its vertices.
    """

    surface: Net
    seekers: Net | None
    normal_weight: float
    slides: bool = False

    @cached_property
    def _tree(self) -> KDTree:
        return self.tree_of(self.surface.points, self.surface.normals)

    def keys(
        self, points: Float[np.ndarray, "n 3"], normals: Float[np.ndarray, "n 3"]
    ) -> Float[np.ndarray, "n 6"]:
        return np.hstack([points, self.normal_weight * normals])

    def tree_of(self, points: Float[np.ndarray, "n 3"], normals: Float[np.ndarray, "n 3"]) -> KDTree:
        return KDTree(self.keys(points, normals), balanced_tree=False, compact_nodes=False)

    def closest(
        self, points: Float[np.ndarray, "n 3"], normals: Float[np.ndarray, "n 3"], slack: float = 0.0
    ) -> tuple[Float[np.ndarray, " n"], Int[np.ndarray, " n"]]:
        return self._tree.query(self.keys(points, normals), eps=slack)

    def pull(self, moving: Net, points: Float[np.ndarray, "n 3"], normals: Float[np.ndarray, "n 3"]) -> Pull:
        """On `moving`, which now has these points and normals."""
        gaps, found = self.closest(points, normals, _SLACK)
        weight = moving.mass * _trust(gaps) * ~(self.surface.on_rim[found] & ~moving.on_rim)
        steps, theirs = self.surface.points[found] - points, self.surface.normals[found]
        force = weight[:, None] * (theirs * np.vecdot(steps, theirs)[:, None] if self.slides else steps)
        if (seekers := self.seekers) is None:
            return Pull(force, weight)
        gaps, found = self.tree_of(points, normals).query(
            self.keys(seekers.points, seekers.normals), eps=_SLACK
        )
        back = seekers.mass * _trust(gaps) * ~(moving.on_rim[found] & ~seekers.on_rim)
        pulls = (back[:, None] * (seekers.points - points[found])).T
        force += np.stack([np.bincount(found, axis, len(points)) for axis in pulls], axis=1)
        return Pull(force / 2, (weight + np.bincount(found, back, len(points))) / 2)


def _trust(gaps: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """Cauchy's weights, so that what has no counterpart pulls little."""
    return 1 / (1 + (gaps / (_TRUST * np.median(gaps) + 1e-9)) ** 2)
