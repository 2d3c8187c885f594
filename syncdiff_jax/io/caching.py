"""The cache on disk: within a limit, shared by processes, and never a reason to stop.

Writers take turns, and first remove the least recently used entries until theirs fits. Readers need no lock,
since an entry appears by a rename, and one that is removed is only made again.
"""

import atexit
import logging
import os
import re
import shutil
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import BinaryIO

import platformdirs

from syncdiff_jax.errors import InputError
from syncdiff_jax.io.files import atomic_write

OPERATORS, PROGRAMS = "operators", "compiled"
_SHARES = {OPERATORS: 0.9, PROGRAMS: 0.1}
_DEFAULT_GB = 20
_PATIENCE_SECONDS = 30
# Nothing else is ever removed, whatever folder the user has named.
_ENTRY = re.compile(r"[0-9a-f]{32}(-\d+)?\.npz|\.[0-9a-f]{32}\.partial")

_log = logging.getLogger(__name__)
_said: set[Path] = set()
_saying = threading.Lock()


def cache_folder() -> Path:
    """`$SYNCDIFF_CACHE`, or the user's cache folder. Everything in it can be made again."""
    folder = Path(os.environ.get("SYNCDIFF_CACHE") or platformdirs.user_cache_dir("syncdiff-jax"))
    try:
        return folder.expanduser()
    except RuntimeError:  # A container's user may have no home, and nothing can be written here either.
        return Path(os.devnull, *folder.parts[1:])


def limit_bytes(kind: str = OPERATORS) -> float:
    """The share of `$SYNCDIFF_CACHE_GB` for one kind of entry. JAX holds its programs to theirs."""
    text = os.environ.get("SYNCDIFF_CACHE_GB") or str(_DEFAULT_GB)
    with suppress(ValueError):
        if float(text) >= 0:
            return 1e9 * float(text) * _SHARES[kind]
    raise InputError(f"SYNCDIFF_CACHE_GB must be a number of gigabytes, such as 20 or 0.5, not {text!r}")


def store(path: Path, size: int, write: Callable[[BinaryIO], None]) -> None:
    """Writes an entry of at most `size` bytes, if that can be done."""
    try:
        with _turn():
            fits = size <= limit_bytes()
            _trim(limit_bytes() - size * fits)
            if fits:
                with atomic_write(path) as stream:
                    write(stream)
    except OSError as error:
        _warn_of(error)


def mark_used(path: Path) -> None:
    with suppress(OSError):
        os.utime(path)


def check_cache(*, quietly: bool = False) -> bool:
    """Brings it within its limit, and says whether it can be written. If not, this is the one warning."""
    try:
        with _turn():
            tempfile.TemporaryFile(dir=cache_folder()).close()
            _trim(limit_bytes())
    except OSError as error:
        _warn_of(error, quietly)
        return False
    return True


def folder_for(name: str) -> Path:
    """A place in the cache, or else one that lasts as long as this process."""
    if os.path.isdir(cache_folder() / name) or check_cache():  # noqa: PTH112 (Path.is_dir can raise)
        return cache_folder() / name
    return _temporary_folder() / name


@cache
def _temporary_folder() -> Path:
    folder = Path(tempfile.mkdtemp(prefix="syncdiff-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _warn_of(error: OSError, quietly: bool = False) -> None:
    with _saying:
        is_new = (folder := cache_folder()) not in _said
        _said.add(folder)
    if is_new and not quietly:
        advice = "Set SYNCDIFF_CACHE to a folder that can"
        _log.warning(
            "the cache %s cannot be written (%s), so work is done again. %s", folder, error.strerror, advice
        )


@contextmanager
def _turn() -> Iterator[None]:
    """Where a file system has no locks, writers may pass the limit by an entry each."""
    import filelock

    cache_folder().mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        with suppress(OSError, NotImplementedError):
            stack.enter_context(
                filelock.FileLock(cache_folder() / ".lock", _PATIENCE_SECONDS, fallback_to_soft=False)
            )
        yield


def _trim(size: float) -> None:
    entries = []
    with suppress(OSError):
        for path in (cache_folder() / OPERATORS).iterdir():
            with suppress(OSError):
                if _ENTRY.fullmatch(path.name):
                    status = path.stat()
                    entries.append((status.st_mtime, status.st_size, path))
    excess = sum(own for _, own, _ in entries) - size
    for _, own, path in sorted(entries):
        if excess > 0:
            with suppress(OSError):
                path.unlink(missing_ok=True)
                excess -= own
