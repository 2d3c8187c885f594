"""A specimen's own folder in a study, and which of its files and points are the user's."""

import logging
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Float

from syncdiff_jax.errors import InputError
from syncdiff_jax.io.files import atomic_write
from syncdiff_jax.io.landmarks.kinds import WRITTEN_SUFFIXES, is_landmark_file
from syncdiff_jax.io.migrations import unrecorded_specimen
from syncdiff_jax.io.ownership import OutputFolder, writers_in
from syncdiff_jax.scans.results.landmarks import Placed
from syncdiff_jax.scans.results.transfer import Annotation
from syncdiff_jax.scans.study.resuming import read_record

# Every position that was ever transferred to the specimen. A point elsewhere was put there by the user.
_HISTORY, _HISTORY_VERSION = ".transferred.npz", 1

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Subfolders:
    """`inputs` are the run's that lie in `out`, and `known` the subfolders that an earlier run made."""

    out: Path
    annotations: Sequence[Annotation]
    inputs: Collection[Path]
    known: Collection[str]

    @property
    def landmarks(self) -> list[tuple[Annotation, Placed, slice]]:
        """Each file of landmarks, and its rows among those of all the files."""
        found, start = [], 0
        for each in self.annotations:
            if isinstance(each.content, Placed):
                found.append((each, each.content, slice(start, start := start + len(each.content.landmarks))))
        return found

    @property
    def values(self) -> list[Annotation]:
        return [each for each in self.annotations if not isinstance(each.content, Placed)]

    @property
    def on_template(self) -> Float[np.ndarray, "k 3"]:
        return np.vstack([np.empty((0, 3)), *(placed.landmarks.positions for _, placed, _ in self.landmarks)])

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(label for _, placed, _ in self.landmarks for label in placed.landmarks.labels)

    def of(self, name: str) -> tuple[OutputFolder, list[str]]:
        """The folder, and the transferred files in it that the user has saved or put there."""
        path, names = (
            self.out / name,
            ([each.name for each in self.values], [each.name for each, *_ in self.landmarks]),
        )
        unrecorded = unrecorded_specimen(path, *names) if name in self.known else []
        folder, writers = (
            OutputFolder(path, "register", self.inputs, unrecorded),
            writers_in(path, [*names[0], *names[1]]),
        )
        users = [
            each.name
            for each in self.annotations
            if folder.is_users(each.name) and writers.get(each.name) != "project"
        ]
        return OutputFolder(
            path, "register", [*self.inputs, *(path / each for each in users)], unrecorded
        ), users

    def check_unused(self, name: str, earlier: Collection[str]) -> None:
        """A correction under another name than that of a transferred file would miss the tables."""
        (folder, _), names = self.of(name), [each.name for each, *_ in self.landmarks]
        for path in sorted(folder.path.glob("[!.]*")):
            is_unused = path.name.lower().endswith(WRITTEN_SUFFIXES) and not is_guide(path.name)
            if not is_unused or path.name in (each.name for each in self.annotations):
                continue
            if path.name in earlier and folder.is_users(path.name) and path.name not in folder.unrecorded:
                rename = f"give it the name of a file that is, {' or '.join(names)}, or " * bool(names)
                raise InputError(
                    f"{path}: corrects a file that is no longer transferred; {rename}move it away"
                )
            is_alike = is_landmark_file(path) or any(
                each.split(".")[0] == path.name.split(".")[0] for each in names
            )
            if names and is_alike and folder.is_users(path.name):
                _log.warning("%s: is not used; a correction must be saved as %s", path, " or ".join(names))

    def clear(self, name: str) -> None:
        self.of(name)[0].clear()
        with suppress(OSError):
            if [path.name for path in (self.out / name).iterdir()] == [_HISTORY]:
                (self.out / name / _HISTORY).unlink()
                (self.out / name).rmdir()

    def history(self, name: str) -> Float[np.ndarray, "h 3"]:
        return read_record(self.out / name / _HISTORY).get("points", np.empty((0, 3)))

    def remember(self, name: str, points: Float[np.ndarray, "p 3"]) -> None:
        """To be called before the user can see these points."""
        before = self.history(name)
        if len(now := np.unique(np.vstack([before, points[np.isfinite(points).all(axis=1)]]), axis=0)) > len(
            before
        ):
            with atomic_write(self.out / name / _HISTORY) as stream:
                np.savez(stream, format_version=_HISTORY_VERSION, points=now)


def is_guide(name: str) -> bool:
    return name.lower().startswith("guide.") and name.lower().endswith(WRITTEN_SUFFIXES)


def find_guide(folder: Path) -> Path | None:
    found = sorted(path for path in folder.iterdir() if is_guide(path.name)) if folder.is_dir() else []
    if len(found) > 1:
        raise InputError(
            f"{found[0]} and {found[1].name}: a mesh has one file of guide landmarks; remove one"
        )
    return found[0] if found else None
