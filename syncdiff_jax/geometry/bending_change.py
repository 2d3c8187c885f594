"""How much a map bends small neighbourhoods: the one measure by which maps are judged without labels.

A smooth, invertible map may still be upside down. But it then lays a ridge on a valley, or a heel on a toe.
"""

import numpy as np
from jaxtyping import Float, Int

from syncdiff_jax.geometry.sketch import Sketch

# The radii of the neighbourhoods along the surface, at unit area.
_SMALL, _LARGE = 0.1, 0.2


def bending_change(x: Sketch, y: Sketch, on_x: Int[np.ndarray, " m"], on_y: Int[np.ndarray, " m"]) -> float:
    """For pairs of vertices that are evenly spread on Y. It is 0 for a rigid motion, and about 1 for noise.

    For two points that are near on either shape, it compares the height of one over the other's tangent
    plane, and the cosine between their normals. Neither sees a reflection.
    """
    cells_x, cells_y = x.cells[on_x], y.cells[on_y]
    apart = np.minimum(x.distances[cells_x][:, cells_x], y.distances[cells_y][:, cells_y])
    near, close = np.flatnonzero(apart < _LARGE), np.flatnonzero(apart < _SMALL)

    def relations(shape: Sketch, vertices: Int[np.ndarray, " m"]) -> list[Float[np.ndarray, " _"]]:
        normals = shape.fine.normals[vertices]
        heights = normals @ shape.fine.points[vertices].T
        heights -= np.diag(heights)[:, None].copy()
        return [heights.take(near), heights.take(close), (normals @ normals.T.copy()).take(close)]

    changes = [
        np.abs(a - b).mean() / (np.abs(a - a.mean()).mean() + np.abs(b - b.mean()).mean() + 1e-4)
        for a, b in zip(relations(x, on_x), relations(y, on_y), strict=True)
    ]
    return float(np.prod(changes) ** (1 / len(changes)))
