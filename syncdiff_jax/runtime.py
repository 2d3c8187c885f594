"""Process-wide settings. The command line applies them; importing the package changes nothing."""

import ctypes
import gc
import logging
import os
import platform
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from syncdiff_jax.errors import InputError
from syncdiff_jax.io.caching import PROGRAMS, cache_folder, check_cache, limit_bytes

T = TypeVar("T")
U = TypeVar("U")

# Each holds a mesh's working memory, and past this many they wait for one another.
_MOST_WORKERS = 16


def tune_process() -> None:
    """Keeps compiled programs between runs, and freed memory between steps."""
    import jax

    if not jax.config.values["jax_compilation_cache_dir"] and check_cache():
        jax.config.update("jax_compilation_cache_dir", str(cache_folder() / PROGRAMS))
        jax.config.update("jax_compilation_cache_max_size", int(min(limit_bytes(PROGRAMS), 2**62)))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
        # XLA's own cache of autotuning results has no limit, and a run fails where it cannot be written.
        jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
        _drop_damaged_programs(cache_folder() / PROGRAMS)
    keep_freed_memory()


def keep_freed_memory() -> None:
    if platform.libc_ver()[0] == "glibc":
        # XLA allocates a step's working memory anew each time. By default glibc hands it back to the
        # kernel in between, and faulting it in again costs more than the exponentials do.
        trim_threshold, mmap_max, arena_max = -1, -4, -8
        for option, value in ((trim_threshold, 2**31 - 1), (mmap_max, 0), (arena_max, 1)):
            ctypes.CDLL(None).mallopt(option, value)


@contextmanager
def lasting_imports() -> Iterator[None]:
    """Keeps the garbage collector off what is imported, which it would go through until the very exit."""
    known, was_enabled = len(sys.modules), gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if len(sys.modules) > known:
            gc.freeze()
        if was_enabled:
            gc.enable()


def import_event_writer_alone() -> None:
    """tensorboardX imports these wherever they are installed, which takes seconds. No run uses them."""
    hidden = [name for name in ("torch", "boto3", "google.cloud") if name not in sys.modules]
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]  # None makes an import fail.
    try:
        import tensorboardX  # noqa: F401
    finally:
        for name in hidden:
            del sys.modules[name]


def _drop_damaged_programs(folder: Path) -> None:
    """JAX warns of an entry that was cut short, and compiles, but would never replace the entry."""
    show = warnings.showwarning
    # JAX writes an entry's time of use after the entry. Without it, every later write would fail.
    with suppress(OSError):
        for entry in folder.glob("*-" + "?" * 64 + "-cache"):
            if not entry.with_name(entry.name.removesuffix("cache") + "atime").exists():
                entry.unlink()

    def drop_or_show(message: Warning | str, *details: Any, **more: Any) -> None:
        if found := re.match(
            r"Error (reading|writing) persistent compilation cache entry for '(\w+)'", str(message)
        ):
            for entry in folder.glob(f"{found[2]}-*"):
                with suppress(OSError):
                    entry.unlink()
        elif not str(message).startswith("Cache value for key"):  # It is larger than the limit.
            show(message, *details, **more)

    warnings.showwarning = drop_or_show


def in_cluster() -> bool:
    """Whether this process is one of several. It does not import JAX, which `match` does without."""
    jax: Any = sys.modules.get("jax")
    if not hasattr(jax, "process_count"):
        return False
    try:
        # The hosts of a TPU slice find one another even without `jax.distributed`.
        return jax.process_count() > 1
    except RuntimeError:  # No backend starts, which the run itself will report.
        return False


def is_lead() -> bool:
    """Whether this process is the one that writes files and prints."""
    return not in_cluster() or sys.modules["jax"].process_index() == 0


def progress(items: Iterable[Any] | None = None, **options: Any) -> Any:
    """A progress bar. It shows on the lead alone, and only if the package's logger shows information."""
    from tqdm import tqdm

    quiet = not is_lead() or not logging.getLogger("syncdiff_jax").isEnabledFor(logging.INFO)
    # A log file needs a line now and then, not a moving bar.
    return tqdm(items, disable=quiet, mininterval=0.5 if sys.stderr.isatty() else 10, **options)


def in_threads(function: Callable[[T], U], items: Iterable[T]) -> Iterator[U]:
    """`map` on all cores, in order. Threads are enough, as NumPy and SciPy release the lock."""
    pool = ThreadPoolExecutor(worker_count())
    try:
        yield from pool.map(function, items)
    finally:
        pool.shutdown(cancel_futures=True)


def worker_count() -> int:
    """`$SYNCDIFF_WORKERS`, or one for each core."""
    if not (text := os.environ.get("SYNCDIFF_WORKERS", "").strip()):
        return min(core_count(), _MOST_WORKERS)
    if not re.fullmatch("0*[1-9][0-9]{0,3}", text):
        raise InputError(f"SYNCDIFF_WORKERS must be a whole number from 1 up, not {text!r}")
    return int(text)


def become_worker() -> None:
    """For one process of a pool, whose fellows have the other cores."""
    from threadpoolctl import threadpool_limits

    os.environ["SYNCDIFF_WORKERS"] = "1"
    check_cache(quietly=True)  # The pool's owner has warned.
    keep_freed_memory()
    logging.basicConfig(format="warning: %(message)s")
    import scipy.linalg  # noqa: F401  # Its BLAS must be loaded before it can be limited.

    threadpool_limits(1)


def core_count() -> int:
    """Those that this process may run on, but no more than its container's share of their time."""
    import loky

    return loky.cpu_count()
