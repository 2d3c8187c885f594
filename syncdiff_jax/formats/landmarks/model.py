"""A list of landmarks, whatever file it came from."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from syncdiff_jax.errors import InputError
from syncdiff_jax.formats.arrays import Space


@dataclass(frozen=True, eq=False)
class Landmarks:
    """Points in their file's order.

    Attributes:
        positions: a missing point is a row of NaN.
        space: `LPS` or `RAS`, if the file says which. They differ by the signs of x and y.
        vertices: for a list of vertex indices, those, from 0. A missing point has −1.
    """

    positions: Float[np.ndarray, "p 3"]
    names: tuple[str, ...] | None = None
    space: Space | None = None
    vertices: Int[np.ndarray, " p"] | None = None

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

    def in_space(self, space: Space) -> "Landmarks":
        """Points that name no frame are taken to be in this one already."""
        signs = [1, 1, 1] if self.space in (None, space) else [-1, -1, 1]
        return replace(self, positions=self.positions * signs, space=space)


def coordinates(cells: Sequence[str], where: str) -> list[float]:
    """Three numbers, with decimal points or commas. An empty cell or `NA` is NaN."""
    if len(cells) != 3:
        raise InputError(f"{where}: a point needs 3 coordinates, not {len(cells)}")
    try:
        return [np.nan if cell.strip() in ("", "NA") else float(cell.replace(",", ".")) for cell in cells]
    except ValueError:
        raise InputError(f"{where}: {' '.join(cells)[:60]!r} is not three numbers") from None


def one_line(name: str) -> str:
    """Without what breaks a row or is barred from XML."""
    return re.sub("[\x00-\x1f\ud800-\udfff\ufffe\uffff]", " ", name).strip()
