"""The result of `match`, and what a user does with it."""

from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from syncdiff_jax.errors import InputError
from syncdiff_jax.scans.results.matched import Matched
from syncdiff_jax.scans.results.outputs import save_match


class Match(Matched):
    __doc__ = Matched.__doc__

    def to_source(self, target_values: ArrayLike) -> np.ndarray:
        """Carries values of any type, one row for each vertex of the target, to the source's vertices."""
        return _rows(target_values, len(self.target_to_source), "target")[self.source_to_target]

    def to_target(self, source_values: ArrayLike) -> np.ndarray:
        """Carries values of any type, one row for each vertex of the source, to the target's vertices."""
        return _rows(source_values, len(self.source_to_target), "source")[self.target_to_source]

    def save(
        self, folder: str | Path, *, mat: bool = False, pictures: bool = True, ascii: bool = False
    ) -> None:
        """Writes the maps and meshes. It replaces only files that it wrote, unchanged since.

        Args:
            mat: also write `match.mat`.
            pictures: also write the page, the preview, and the coloured and textured meshes.
            ascii: write `registered.ply` as text, which geomorph needs.
        """
        save_match(self, Path(folder).expanduser(), mat=mat, pictures=pictures, ascii=ascii)


def _rows(values: ArrayLike, count: int, role: str) -> np.ndarray:
    array = np.asarray(values)
    if array.shape[:1] != (count,):
        raise InputError(f"expected a row for each of the {role}'s {count} vertices, not shape {array.shape}")
    return array
