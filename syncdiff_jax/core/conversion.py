"""How features become point maps. It needs no JAX, as the host's search shares it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxtyping import Int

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
