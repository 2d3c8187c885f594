"""`core.point_maps` for a CPU: the same maps, by a search that skips most pairs and needs no compilation."""

from typing import Any

import numpy as np
from jaxtyping import Float

from syncdiff_jax.core.conversion import Conversion, PointMaps, converted
from syncdiff_jax.geometry.nearest import Cells, Patches, nearest, nearest_from
from syncdiff_jax.geometry.sampling import Rows


def converted_maps(
    x: Rows,
    y: Rows,
    unit_x: Float[np.ndarray, "nx d"],
    unit_y: Float[np.ndarray, "ny d"],
    conversion: Conversion,
    cells: tuple[Cells, Cells],
    patches: tuple[Patches, Patches],
) -> tuple[PointMaps, PointMaps]:
    """The maps of unit features after the conversion's refinement, and before it."""

    def search(on: Rows, _: Rows, queries: np.ndarray, points: np.ndarray, guess: Any) -> np.ndarray:
        if guess is None:
            return nearest(queries, points)
        return nearest_from(guess, queries, points, patches[on is not x])

    y_to_x = nearest(unit_y, unit_x, cells=cells[0])
    maps = PointMaps(y_to_x, y_to_x if unit_x is unit_y else nearest(unit_x, unit_y, cells=cells[1]))
    return converted(x, y, maps, conversion, search)


def refined_maps(x: Rows, y: Rows, maps: PointMaps, method: str, steps: int) -> PointMaps:
    """Any maps after `steps` rounds of one of `REFINEMENTS`."""
    conversion = Conversion("nearest", method, steps)
    return converted(x, y, maps, conversion, lambda x, y, queries, points, _: nearest(queries, points))[0]
