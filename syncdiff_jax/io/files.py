"""Writing files so that a reader sees the old content or the new, never a part."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from syncdiff_jax.errors import InputError


@contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """Yields a stream whose content replaces `path` only if the block ends without an error."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(path)
    except OSError as error:
        # The user knows the file by its final name.
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """Replaces `path` with `text`, in UTF-8."""
    with atomic_write(path) as stream:
        stream.write(text.encode(errors="backslashreplace"))


@contextmanager
def locked(folder: Path, flag: str) -> Iterator[None]:
    """Holds the folder that `flag` names. The system releases the lock however the process ends."""
    import filelock

    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: is a file, and {flag} must be a folder")
    if (folder / ".lock").is_file() and (folder / ".lock").stat().st_size:
        raise InputError(f"{folder / '.lock'}: is another program's; choose another {flag}")
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / ".lock", blocking=False)
    try:
        lock.acquire()
    except filelock.Timeout as error:
        raise InputError(f"{folder}: another run is using this folder; choose another {flag}") from error
    try:
        yield
    finally:
        lock.release()
