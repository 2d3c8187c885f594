"""The one rule by which commands write: only a file that we wrote, unchanged since, is replaced or removed.

Each output folder has a record with the checksum of every file that a command put there. A new checksum is
recorded beside the old one before its file moves in, so the record is true wherever a run is interrupted.
"""

import hashlib
import json
import logging
import os
import shutil
import socket
import tempfile
import time
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path, PurePath

from syncdiff_jax.errors import InputError
from syncdiff_jax.io.files import write_text
from syncdiff_jax.io.reading import read_json

RECORD, RECORD_VERSION = ".syncdiff.json", 1
# Where files go that are probably ours, but have no checksum to prove it.
EARLIER = "earlier"
_UNPROVEN, _SCRATCH = "unproven", ".syncdiff-partial-"
_STALE_SECONDS = 24 * 3600
_INPUT = "is an input"
_MOST_LISTED = 8

# For each command and file name, the checksums that the file may have.
Record = dict[str, dict[str, list[str]]]
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class OutputFolder:
    """One command's files in one folder. Names are relative to it, with `/` for subfolders.

    Attributes:
        inputs: what the command reads. They are never replaced or removed, whoever wrote them.
        unrecorded: what a release without records has evidently written here. Nothing shows whether those
            files were changed since, so they move to `EARLIER` instead of being replaced.
        flag: how the user names the folder, for messages.
    """

    path: Path
    command: str
    inputs: Collection[Path] = ()
    unrecorded: Collection[str] = ()
    flag: str = "--out"

    def check(self, names: Iterable[str]) -> None:
        """Refuses if a file of one of these names could not be written. Call it before the work."""
        check_folder(self.path)
        self._refuse(self._record(), names)

    def names(self) -> list[str]:
        """What the command has written here, changed since or not."""
        return [name for name in self._record()[self.command] if os.path.lexists(self.path / name)]

    def is_users(self, name: str) -> bool:
        """Whether a file is there that must not be replaced."""
        return (self.path / name).is_file() and self._obstacle(self._record(), name) is not None

    @contextmanager
    def writing(self, *, last: str | None = None, keep_others: bool = False) -> Iterator[Path]:
        """Yields an empty folder, whose files move in if the block ends without an error.

        Args:
            last: this file is absent while the others move, so a folder that has it is whole.
            keep_others: the command's earlier files stay. By default those not written again are removed.
        """
        check_folder(self.path)
        self.path.mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack:
            with _held(self.path):
                _remove_abandoned(self.path)
                scratch = Path(tempfile.mkdtemp(prefix=_own_scratch(), dir=self.path))
                stack.enter_context(_held(scratch))
                stack.callback(shutil.rmtree, scratch, ignore_errors=True)
            try:
                yield scratch
            except InputError as error:
                # The user knows a file by its final name.
                raise InputError(str(error).replace(str(scratch), str(self.path))) from None
            with _held(self.path):
                self._commit(scratch, last, keep_others)

    def clear(self) -> None:
        """Removes the command's files, and the folder too if nothing else is in it."""
        if self.path.is_dir():
            with self.writing():
                pass
            with suppress(OSError):
                self.path.rmdir()

    def _commit(self, scratch: Path, last: str | None, keep_others: bool) -> None:
        new = {
            path.relative_to(scratch).as_posix(): path
            for path in sorted(scratch.rglob("*"))
            if path.is_file()
        }
        record, sums = self._record(), {name: checksum(path) for name, path in new.items()}
        own = record[self.command]
        differing = [name for name in new if checksum(self.path / name) != sums[name]]
        self._refuse(record, differing)
        stale = [] if keep_others else [name for name in own if name not in new]
        obstacles = {name: self._obstacle(record, name) for name in stale}
        going = [name for name, why in obstacles.items() if not why]
        if kept := [name for name, why in obstacles.items() if why not in (None, _INPUT)]:
            _log.warning("%s: kept, though no result of this run: %s", self.path, _listed(kept))
        # A user's file that happens to equal ours stays the user's.
        claimed = {name: [sums[name]] for name in new if name in differing or name in own}
        self._save(
            scratch, record, own | {name: [*own.get(name, []), *each] for name, each in claimed.items()}
        )
        aside = [
            name
            for name in (*differing, *going)
            if _UNPROVEN in own.get(name, []) and checksum(self.path / name) not in ("", *own[name])
        ]
        self._set_aside(aside)
        for name in (*([last] if differing and last in claimed else []), *going):
            (self.path / str(name)).unlink(missing_ok=True)
        for name in sorted(claimed, key=lambda name: name == last):
            (self.path / name).parent.mkdir(parents=True, exist_ok=True)
            new[name].replace(self.path / name)
        self._save(scratch, record, {name: each for name, each in own.items() if name not in stale} | claimed)

    def _refuse(self, record: Record, names: Iterable[str]) -> None:
        if found := [f"{self.path / name}: {why}" for name in names if (why := self._obstacle(record, name))]:
            them = "it" if len(found) == 1 else "them"
            raise InputError(
                f"{_listed(found, '; ')}. An output would replace {them}, so move {them} away, "
                f"or choose another {self.flag}"
            )

    def _obstacle(self, record: Record, name: str) -> str | None:
        path, sums = self.path / name, record[self.command].get(name, [])
        if not os.path.lexists(path):
            check_folder(path.parent)
            return None
        if not path.is_file():
            return "is a folder" if path.is_dir() else "is no ordinary file"
        if any(os.path.exists(each) and path.samefile(each) for each in self.inputs):  # noqa: PTH110
            return _INPUT
        if _UNPROVEN in sums or not path.stat().st_size or checksum(path) in sums:
            return None
        return "was changed since it was written" if sums else f"was not written by `{self.command}`"

    def _set_aside(self, names: Collection[str]) -> None:
        if not names:
            return
        places = (self.path / (f"{EARLIER}-{number}" if number > 1 else EARLIER) for number in count(1))
        free = (place for place in places if not any(os.path.lexists(place / name) for name in names))
        place = next(place for place in free if place.is_dir() or not os.path.lexists(place))
        for name in names:
            (place / name).parent.mkdir(parents=True, exist_ok=True)
            (self.path / name).rename(place / name)
        _log.warning("%s now holds %s: no checksum shows whether you changed them", place, _listed(names))

    def _record(self) -> Record:
        record = _read_record(self.path / RECORD)
        unknown = [name for name in self.unrecorded if not any(name in files for files in record.values())]
        return {
            self.command: {name: [_UNPROVEN] for name in unknown if (self.path / name).is_file()}
        } | record

    def _save(self, scratch: Path, record: Record, own: dict[str, list[str]]) -> None:
        if commands := {command: files for command, files in (record | {self.command: own}).items() if files}:
            content = {"format_version": RECORD_VERSION, "sha256": commands}
            write_text(scratch / RECORD, json.dumps(content, indent=1, sort_keys=True))
            (scratch / RECORD).replace(self.path / RECORD)
        else:
            (self.path / RECORD).unlink(missing_ok=True)


def writers_in(folder: Path, names: Collection[str]) -> dict[str, str]:
    """The command that wrote each of these files of the folder, for those that are unchanged since."""
    record = _read_record(folder / RECORD)
    return {
        name: command
        for command, files in record.items()
        for name, sums in files.items()
        if name in names and checksum(folder / name) in sums
    }


def check_folder(folder: Path) -> None:
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir():
        raise InputError(f"{existing}: is a file, and the output must go into a folder")


def checksum(path: Path) -> str:
    """Empty if there is no such file."""
    if not path.is_file():
        return ""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _read_record(path: Path) -> Record:
    if not os.path.lexists(path):
        return {}
    try:
        content = read_json(path)
        if (version := content["format_version"]) <= RECORD_VERSION:
            return {
                command: {name: list(sums) for name, sums in files.items() if _is_inside(PurePath(name))}
                for command, files in content["sha256"].items()
            }
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path}: is damaged; delete it, and no file there is taken for ours") from None
    raise InputError(
        f"{path}: has format version {version}, and this release reads up to {RECORD_VERSION}; "
        "upgrade syncdiff-jax"
    )


def _is_inside(name: PurePath) -> bool:
    return not name.anchor and ".." not in name.parts


def _listed(items: Collection[str], between: str = ", ") -> str:
    more = len(items) - _MOST_LISTED
    return between.join(list(items)[:_MOST_LISTED]) + (f"{between}and {more} more" if more > 0 else "")


@contextmanager
def _held(folder: Path, *, wait: bool = True) -> Iterator[bool]:
    """Yields whether it has the folder to itself. Without locks, a race can only cause a refusal."""
    with ExitStack() as stack:
        try:
            import fcntl

            stack.callback(os.close, descriptor := os.open(folder, os.O_RDONLY))
            fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            is_held = True
        except (ImportError, OSError):
            is_held = False
        yield is_held


def _own_scratch() -> str:
    return f"{_SCRATCH}{socket.gethostname()}@"


def _remove_abandoned(folder: Path) -> None:
    """A killed run leaves its scratch folder, which nobody holds any more.

    On NFS, only its own host sees the lock on a folder, so another host's scratch stays until it is stale.
    """
    for scratch in folder.glob(f"{_SCRATCH}*"):
        with suppress(OSError):
            is_fresh = time.time() - scratch.stat().st_mtime < _STALE_SECONDS
            if is_fresh and "@" in scratch.name and not scratch.name.startswith(_own_scratch()):
                continue
        with _held(scratch, wait=False) as is_abandoned:
            if is_abandoned:
                shutil.rmtree(scratch, ignore_errors=True)
