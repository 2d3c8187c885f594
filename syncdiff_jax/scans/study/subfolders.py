"""A mesh's own folder in a study, and which of its files are the user's."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from syncdiff_jax.errors import InputError
from syncdiff_jax.io.landmarks import read_landmarks
from syncdiff_jax.io.ownership import OutputFolder
from syncdiff_jax.scans.results.correspondence import load_correspondence
from syncdiff_jax.scans.results.landmarks import Placed
from syncdiff_jax.scans.results.outputs import unrecorded_match
from syncdiff_jax.scans.results.transfer import Cargo
from syncdiff_jax.scans.study.resuming import WORK, read_record


@dataclass(frozen=True, eq=False)
class Subfolders:
    """`inputs` are the run's that lie in `out`, and `known` the subfolders that an earlier run made."""

    out: Path
    cargo: Sequence[Cargo]
    inputs: Collection[Path]
    known: Collection[str]

    def of(self, name: str) -> tuple[OutputFolder, list[str]]:
        """The folder, and the carried files in it that the user has corrected or put there."""
        path, unrecorded = self.out / name, []
        is_unrecorded = name in self.known and not OutputFolder(path, "register").names()
        if is_unrecorded and (unrecorded := unrecorded_match(path)):
            unrecorded += [cargo.name for cargo in self.cargo if not self._shows_correction(name, cargo)]
        folder = OutputFolder(path, "register", self.inputs, unrecorded)
        corrected = [cargo.name for cargo in self.cargo if folder.is_users(cargo.name)]
        inputs = [*self.inputs, *(path / each for each in corrected)]
        return OutputFolder(path, "register", inputs, unrecorded), corrected

    def _shows_correction(self, name: str, cargo: Cargo) -> bool:
        """Without checksums, the step's record still says where the landmarks were carried."""
        records = [read_record(self.out / WORK / f"{name}-{step}.npz") for step in ("done", "result")]
        if f"{cargo.name} corrected" in records[1].get("corrections", ""):
            return True
        carried = [points for each in records for key, points in each.items() if key.startswith("landmarks_")]
        if not (carried and isinstance(cargo.content, Placed)):
            return False
        try:
            target = load_correspondence(self.out / name).target
            found = read_landmarks(self.out / name / cargo.name, target.mesh.vertices, target.name)
        except InputError:
            return False
        if found.vertices is not None:
            # A list of indices has only the vertex next to each point.
            return False
        positions = found.in_space(target.space or "LPS").positions
        return not any(
            each.shape == positions.shape and np.allclose(each, positions, 1e-9, 0, equal_nan=True)
            for each in carried
        )
