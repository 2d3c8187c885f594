"""`core.point_maps` for a CPU: the same maps, by a search that skips most pairs and needs no compilation."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from syncdiff_jax.core.conversion import HEAT_TIME, ZOOM_START, Conversion, PointMaps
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
    y_to_x = nearest(unit_y, unit_x, cells=cells[0])
    maps = PointMaps(y_to_x, y_to_x if unit_x is unit_y else nearest(unit_x, unit_y, cells=cells[1]))
    if conversion.method == "spectral":
        maps = spectral_maps(x, y, maps, min(len(x.eigenvalues), len(y.eigenvalues)), patches)
    return refined_maps(x, y, maps, conversion.refine, conversion.steps), maps


def refined_maps(x: Rows, y: Rows, maps: PointMaps, method: str, steps: int) -> PointMaps:
    """See `core.point_maps.refine_maps`."""
    k = min(len(x.eigenvalues), len(y.eigenvalues))
    for left in np.linspace(1, 0, steps + 1)[1:] if method != "none" else ():
        used = int(np.ceil(k * (1 - (1 - ZOOM_START) * left))) if method == "zoomout" else k
        maps = (synchronous_maps if method == "diffusion" else spectral_maps)(x, y, maps, used)
    return maps


def overlap_of(
    unit_x: Float[np.ndarray, "nx d"],
    unit_y: Float[np.ndarray, "ny d"],
    mass_y: Float[np.ndarray, " ny"],
    slack: float,
    temperature: float,
) -> Float[np.ndarray, " nx"]:
    """See `core.overlap.overlap`."""
    blocks = np.array_split(unit_x, len(unit_x) // 512 + 1)
    areas = np.concatenate([np.exp((block @ unit_y.T - 1) / temperature) @ mass_y for block in blocks])
    return areas / (areas + slack)


def functional_map(x: Rows, y: Rows, y_to_x: Int[np.ndarray, " ny"], k: int) -> Float[np.ndarray, "k k"]:
    """C_XY = Φ_Y† Φ_X[p]."""
    return y.dual[:, :k].T @ x.basis[:, :k].take(y_to_x, 0)


def spectral_maps(
    x: Rows, y: Rows, maps: PointMaps, k: int, patches: Sequence[Patches | None] = (None, None)
) -> PointMaps:
    """X's and Y's `patches` let the search start from `maps`."""

    def one_way(x: Rows, y: Rows, y_to_x: np.ndarray, of_x: Patches | None) -> np.ndarray:
        queries, points = y.basis[:, :k], x.basis[:, :k] @ functional_map(x, y, y_to_x, k).T
        return nearest_from(y_to_x, queries, points, of_x) if of_x else nearest(queries, points)

    y_to_x = one_way(x, y, maps.y_to_x, patches[0])
    return PointMaps(y_to_x, y_to_x if maps.x_to_y is maps.y_to_x else one_way(y, x, maps.x_to_y, patches[1]))


def synchronous_maps(x: Rows, y: Rows, maps: PointMaps, k: int) -> PointMaps:
    """See `core.point_maps.synchronous_map`."""
    c = (functional_map(x, y, maps.y_to_x, k) + functional_map(y, x, maps.x_to_y, k).T) / 2
    heat_x, heat_y = (np.exp(-HEAT_TIME * s.eigenvalues[:k] / s.eigenvalues[k - 1]) for s in (x, y))
    of_x, of_y = (
        np.vstack([heat_y[:, None] * c, np.diag(heat_x)]),
        np.vstack([np.diag(heat_y), heat_x[:, None] * c.T]),
    )

    def one_way(x: Rows, y: Rows, of_x: np.ndarray, of_y: np.ndarray) -> np.ndarray:
        # X's points span only k of the 2k dimensions.
        span, within = np.linalg.qr(of_x)
        return nearest(y.basis[:, :k] @ (of_y.T @ span), x.basis[:, :k] @ within.T)

    return PointMaps(one_way(x, y, of_x, of_y), one_way(y, x, of_y, of_x))
