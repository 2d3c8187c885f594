"""The result of `match`, and the files that it is saved as."""

import shutil
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from syncdiff_jax.errors import InputError
from syncdiff_jax.files import write_text
from syncdiff_jax.mesh import save_mesh
from syncdiff_jax.mesh.surface import Surface
from syncdiff_jax.report import save_colour_transfer, save_preview, save_texture_transfer, save_viewer

MATCH_VERSION = 1


@dataclass(frozen=True, eq=False)
class Input:
    name: str
    path: Path | None
    surface: Surface


@dataclass(frozen=True, eq=False)
class Match:
    """Indices count from 0, in each input's own vertex order.

    Attributes:
        source_to_target: a vertex of the target for each vertex of the source.
        confidence: from 0 to 1, for each vertex of the source.
        functional_map: takes a function's coefficients on the target to those on the source.
        quality: from 0 to 1, without ground truth: the mean confidence, times the share that is not mirrored.
        warning: what to try, if the map is probably bad.
    """

    source_to_target: Int[np.ndarray, " source"]
    target_to_source: Int[np.ndarray, " target"]
    confidence: Float[np.ndarray, " source"]
    functional_map: Float[np.ndarray, "k k"]
    quality: float
    warning: str | None
    _source: Input = field(repr=False)
    _target: Input = field(repr=False)
    _bases: tuple[np.ndarray, np.ndarray] = field(repr=False)

    def to_source(self, target_values: ArrayLike) -> np.ndarray:
        """Carries values of any type, one row for each vertex of the target, to the source's vertices."""
        return _rows(target_values, len(self.target_to_source), "target")[self.source_to_target]

    def to_target(self, source_values: ArrayLike) -> np.ndarray:
        """Carries values of any type, one row for each vertex of the source, to the target's vertices."""
        return _rows(source_values, len(self.source_to_target), "source")[self.target_to_source]

    def save(self, folder: str | Path, *, mat: bool = False) -> None:
        """Writes the maps, meshes, picture and page. Earlier files are replaced only once all are ready."""
        folder = Path(folder).expanduser()
        check_output_folder(folder)
        folder.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=".partial-", dir=folder))
        try:
            # An earlier run's .mat file must not be left beside newer maps.
            self._write(scratch, mat or (folder / "match.mat").exists())
            moves = {path: folder / path.name for path in scratch.iterdir()}
            inputs = [side.path.resolve() for side in (self._source, self._target) if side.path]
            for path in moves.values():
                if path.is_dir() or path.resolve() in inputs:
                    kind = "a folder" if path.is_dir() else "an input"
                    raise InputError(f"{path}: is {kind}, and an output has this name; choose another --out")
            for made, path in moves.items():
                made.replace(path)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)

    def _write(self, folder: Path, mat: bool) -> None:
        write_text(folder / "map.txt", "".join(f"{index}\n" for index in self.source_to_target.tolist()))
        np.savez(folder / "match.npz", **self._arrays(first_index=0))
        if mat:
            import scipy.io

            scipy.io.savemat(folder / "match.mat", self._arrays(first_index=1), oned_as="column")
        for role, side in (("source", self._source), ("target", self._target)):
            if side.path and side.path.suffix.lower() == ".stl":
                save_mesh(folder / f"{role}_welded.off", side.surface.original)
        pair = self._source.surface.original, self._target.surface.original, self.source_to_target
        names = self._source.name, self._target.name
        save_colour_transfer(folder, *pair)
        save_texture_transfer(folder, *pair)
        save_preview(folder / "preview.png", *pair, *names)
        caption = f"Quality {self.quality:.2f}" + (f": {self.warning}" if self.warning else "")
        save_viewer(folder / "viewer.html", *pair, self.target_to_source, self.confidence, *names, caption)

    def _arrays(self, first_index: int) -> dict[str, Any]:
        return {
            "format_version": MATCH_VERSION,
            "source_to_target": self.source_to_target + first_index,
            "target_to_source": self.target_to_source + first_index,
            "confidence": self.confidence,
            "quality": self.quality,
            "functional_map": self.functional_map,
            "source_basis": self._bases[0],
            "target_basis": self._bases[1],
            "source_basis_vertices": self._source.surface.to_file + first_index,
            "target_basis_vertices": self._target.surface.to_file + first_index,
        }


def check_output_folder(folder: Path) -> None:
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f"{existing}: is a file, and the output must go into a folder")


def _rows(values: ArrayLike, count: int, role: str) -> np.ndarray:
    array = np.asarray(values)
    if array.shape[:1] != (count,):
        raise InputError(f"expected a row for each of the {role}'s {count} vertices, not shape {array.shape}")
    return array
