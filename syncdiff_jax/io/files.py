"""Writing files so that a reader sees the old content or the new, never a part; and locks."""

import errno
import os
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO

from syncdiff_jax.errors import InputError

_LEASE_SECONDS = 30.0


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
    """Holds the folder that `flag` names, against other runs."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: is a file, and {flag} must be a folder")
    if (folder / ".lock").is_file() and (folder / ".lock").stat().st_size:
        raise InputError(f"{folder / '.lock'}: is another program's; choose another {flag}")
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        try:
            stack.enter_context(held(folder / ".lock", wait=False))
        except TimeoutError as error:
            raise InputError(f"{folder}: another run is using this folder; choose another {flag}") from error
        yield


@contextmanager
def held(path: Path, *, wait: bool) -> Iterator[None]:
    """A lock that no killed process keeps. Without `wait`, TimeoutError says that another has it.

    Some file systems, such as Lustre without `flock`, have no locks. There the holder renews a lease, which
    another takes over once it has seen it stand still.
    """
    import filelock

    with ExitStack() as stack:
        try:
            stack.enter_context(filelock.FileLock(path, blocking=wait, fallback_to_soft=False))
        except OSError as error:
            if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
                raise
            patience = -1 if wait else 1.5 * _LEASE_SECONDS
            stack.enter_context(
                filelock.SoftFileLease(f"{path}.lease", lease_duration=_LEASE_SECONDS, timeout=patience)
            )
        yield
