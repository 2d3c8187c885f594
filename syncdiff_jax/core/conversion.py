"""How features become point maps. The same code runs in NumPy and in JAX."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxtyping import Float, Int

from syncdiff_jax.choices import CONVERSIONS, REFINEMENTS

# ZoomOut grows from this share of the basis. Learned maps are already right below it.
ZOOM_START = 0.25
# In units of 1/λ_k. On SCAPE's training shapes it beats 1.
HEAT_TIME = 2.5

# The indices of an X and a Y that are to be matched.
Task = tuple[int, int]


class PointMaps(NamedTuple):
    """A row of the other shape for each row of each shape, as NumPy's or JAX's arrays.

    The entries for padding mean nothing. From a shape to itself, both may be one array.
    """

    y_to_x: Int[Any, "*batch ny"]
    x_to_y: Int[Any, "*batch nx"]


@dataclass(frozen=True)
class Conversion:
    """How features become maps: one of `CONVERSIONS`, then `steps` of one of `REFINEMENTS`."""

    method: str = "spectral"
    refine: str = "none"
    steps: int = 3

    def check(self) -> None:
        if self.method not in CONVERSIONS or self.refine not in REFINEMENTS:
            raise ValueError(f"{self}: choose a method from {CONVERSIONS}, and refine from {REFINEMENTS}")


# `nearest(x, y, queries, points, guess)` finds, for each row of Y's queries, the closest of X's points.
Nearest = Callable[[Any, Any, Any, Any, Any], Int[Any, " ny"]]


def converted(
    x: Any, y: Any, maps: PointMaps, conversion: Conversion, nearest: Nearest
) -> tuple[PointMaps, PointMaps]:
    """From the maps of nearest features to the maps after the conversion's refinement, and before it.

    X and Y need only `basis`, `dual` and `eigenvalues`, as NumPy's or JAX's arrays. The refinement `spectral`
    repeats the spectral conversion, and `zoomout` (Melzi et al. 2019) does so on more and more of the basis.
    """
    k = min(len(x.eigenvalues), len(y.eigenvalues))
    refined = maps = spectral_maps(x, y, maps, k, nearest) if conversion.method == "spectral" else maps
    for step in range(1, conversion.steps + 1) if conversion.refine != "none" else ():
        share = 1 - (1 - ZOOM_START) * (1 - step / conversion.steps) if conversion.refine == "zoomout" else 1
        refine = synchronous_maps if conversion.refine == "diffusion" else spectral_maps
        refined = refine(x, y, refined, math.ceil(k * share), nearest)
    return refined, maps


def induced_functional_map(x: Any, y: Any, y_to_x: Int[Any, " ny"], k: int) -> Float[Any, "k k"]:
    """C_XY = Φ_Y† Φ_X[p]."""
    return y.dual[:, :k].T @ x.basis[:, :k][y_to_x]


def spectral_maps(x: Any, y: Any, maps: PointMaps, k: int, nearest: Nearest) -> PointMaps:
    """The maps that the induced functional maps imply: for each row of Φ_Y, the closest of Φ_X Cᵀ."""

    def one_way(x: Any, y: Any, y_to_x: Any) -> Any:
        points = x.basis[:, :k] @ induced_functional_map(x, y, y_to_x, k).T
        return nearest(x, y, y.basis[:, :k], points, y_to_x)

    y_to_x = one_way(x, y, maps.y_to_x)
    return PointMaps(y_to_x, y_to_x if maps.x_to_y is maps.y_to_x else one_way(y, x, maps.x_to_y))


def synchronous_maps(x: Any, y: Any, maps: PointMaps, k: int, nearest: Nearest) -> PointMaps:
    """Matches vertices whose heat, diffused on each shape and transferred to the other, agrees best on both.

    With C the mean of the two maps' functional maps and H = exp(−tΛ), it minimises
    ‖H_Y (φ_y − C φ_x)‖² + ‖H_X (Cᵀ φ_y − φ_x)‖² over x. The time is 2.5/λ_k, about the shortest that
    the basis resolves. Using Cᵀ for the inverse assumes that both shapes are whole.
    """
    c = (induced_functional_map(x, y, maps.y_to_x, k) + induced_functional_map(y, x, maps.x_to_y, k).T) / 2
    xp, basis_x, basis_y = c.__array_namespace__(), x.basis[:, :k], y.basis[:, :k]
    heat_x, heat_y = (xp.exp(-HEAT_TIME * s.eigenvalues[None, :k] / s.eigenvalues[k - 1]) for s in (x, y))
    on_x = xp.concat([basis_x @ c.T * heat_y, basis_x * heat_x], axis=1)
    on_y = xp.concat([basis_y * heat_y, basis_y @ c * heat_x], axis=1)
    return PointMaps(nearest(x, y, on_y, on_x, None), nearest(y, x, on_x, on_y, None))
