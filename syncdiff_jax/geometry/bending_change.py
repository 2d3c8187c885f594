"""How much a map bends small neighbourhoods: the measures by which maps are scored without labels.

A smooth, invertible map may still be upside down. But it then lays a ridge on a valley, or a heel on a toe.
"""

import numpy as np
from jaxtyping import Float, Int

from syncdiff_jax.geometry.two_level import TwoLevelSurface

# The radii of the neighbourhoods along the surface, at unit area.
_TINY, _SMALL, _LARGE = 0.06, 0.1, 0.2


def bending_change(
    x: TwoLevelSurface, y: TwoLevelSurface, on_x: Int[np.ndarray, " m"], on_y: Int[np.ndarray, " m"]
) -> float:
    """For pairs of vertices that are evenly spread on Y. It is 0 for a rigid motion, and about 1 for noise.

    For two points that are near on either shape, it compares the height of one over the other's tangent
    plane, and the cosine between their normals. Neither sees a reflection.
    """
    apart = _apart(x, y, on_x, on_y)
    near, close = np.flatnonzero(apart < _LARGE), np.flatnonzero(apart < _SMALL)

    def relations(shape: TwoLevelSurface, vertices: Int[np.ndarray, " m"]) -> list[Float[np.ndarray, " _"]]:
        normals, heights = shape.fine.normals[vertices], _heights(shape, vertices)
        return [heights.take(near), heights.take(close), (normals @ normals.T.copy()).take(close)]

    changes = [
        np.abs(a - b).mean() / (np.abs(a - a.mean()).mean() + np.abs(b - b.mean()).mean() + 1e-4)
        for a, b in zip(relations(x, on_x), relations(y, on_y), strict=True)
    ]
    return float(np.prod(changes) ** (1 / len(changes)))


def typical_change(
    x: TwoLevelSurface, y: TwoLevelSurface, on_x: Int[np.ndarray, " m"], on_y: Int[np.ndarray, " m"]
) -> float:
    """The change of heights and of curvature at the median point. It only compares maps of one pair.

    Joints that have moved make much of `bending_change`, and none of this. But it misses a local fault.
    """
    apart, changes = _apart(x, y, on_x, on_y), np.abs(_heights(x, on_x) - _heights(y, on_y))
    local = [changes.mean(axis=1, where=apart < radius) for radius in (_TINY, _SMALL)]
    local.append(np.abs(x.fine.curvature[on_x] - y.fine.curvature[on_y]))
    return float(np.prod(np.median(local, axis=1)) ** (1 / len(local)))


def _apart(
    x: TwoLevelSurface, y: TwoLevelSurface, on_x: Int[np.ndarray, " m"], on_y: Int[np.ndarray, " m"]
) -> Float[np.ndarray, "m m"]:
    cells_x, cells_y = x.cells[on_x], y.cells[on_y]
    return np.minimum(x.distances[cells_x][:, cells_x], y.distances[cells_y][:, cells_y])


def _heights(shape: TwoLevelSurface, vertices: Int[np.ndarray, " m"]) -> Float[np.ndarray, "m m"]:
    heights = shape.fine.normals[vertices] @ shape.fine.points[vertices].T
    heights -= np.diag(heights)[:, None].copy()
    return heights
