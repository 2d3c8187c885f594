"""A list of landmarks, whatever file it came from."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from syncdiff_jax.formats.arrays import Space


@dataclass(frozen=True, eq=False)
class Landmarks:
    """Points in their file's order.

    Attributes:
        positions: a missing point is a row of NaN.
        space: `LPS` or `RAS`, if the file says which. They differ by the signs of x and y.
    """

    positions: Float[np.ndarray, "p 3"]
    names: tuple[str, ...] | None = None
    space: Space | None = None

    @staticmethod
    def of(rows: ArrayLike, names: Sequence[str] | None = None, space: Space | None = None) -> "Landmarks":
        """A point that lacks a coordinate is missing, and names that are all empty are none."""
        positions = np.array(rows, float).reshape(-1, 3)
        positions[~np.isfinite(positions).all(axis=1)] = np.nan
        return Landmarks(positions, tuple(names) if names and any(names) else None, space)

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def present(self) -> Bool[np.ndarray, " p"]:
        return np.isfinite(self.positions).all(axis=1)

    @property
    def labels(self) -> tuple[str, ...]:
        """What to call each point: its name, or else its number from 1."""
        return tuple(name or str(number) for number, name in enumerate(self.names or [""] * len(self), 1))
