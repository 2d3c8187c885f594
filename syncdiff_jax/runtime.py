"""Process-wide settings. The command line applies them; importing the package changes nothing."""

import ctypes
import logging
import os
import platform
import re
import sys
import warnings
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from tqdm import tqdm

from syncdiff_jax.errors import InputError
from syncdiff_jax.files import cache_folder

_HEARTBEAT_SECONDS = 30


def tune_process() -> None:
    """Keeps compiled programs between runs, and freed memory between steps."""
    if not jax.config.values["jax_compilation_cache_dir"]:
        jax.config.update("jax_compilation_cache_dir", str(cache_folder() / "compiled"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
        _drop_damaged_programs(cache_folder() / "compiled")
    if platform.libc_ver()[0] == "glibc":
        # XLA allocates a step's working memory anew each time. By default glibc hands it back to the
        # kernel in between, and faulting it in again costs more than the exponentials do.
        trim_threshold, mmap_max, arena_max = -1, -4, -8
        for option, value in ((trim_threshold, 2**31 - 1), (mmap_max, 0), (arena_max, 1)):
            ctypes.CDLL(None).mallopt(option, value)


def _drop_damaged_programs(folder: Path) -> None:
    """JAX warns of an entry that was cut short, and compiles, but would never replace the entry."""
    show = warnings.showwarning

    def drop_or_show(message: Warning | str, *details: Any, **more: Any) -> None:
        if found := re.match(
            r"Error (reading|writing) persistent compilation cache entry for '(\w+)'", str(message)
        ):
            for entry in folder.glob(f"{found[2]}-*"):
                with suppress(OSError):
                    entry.unlink()
        else:
            show(message, *details, **more)

    warnings.showwarning = drop_or_show


def join_cluster() -> None:
    """Joins the other processes of a run, if Slurm or `$JAX_COORDINATOR_ADDRESS` says that there are some."""
    address = os.environ.get("JAX_COORDINATOR_ADDRESS")
    if jax.distributed.is_initialized():
        return
    if address:
        try:
            count, index = int(os.environ["JAX_NUM_PROCESSES"]), int(os.environ["JAX_PROCESS_ID"])
        except (KeyError, ValueError) as error:
            raise InputError(
                "JAX_COORDINATOR_ADDRESS is set, so JAX_NUM_PROCESSES and JAX_PROCESS_ID must be numbers"
            ) from error
        bind = address if address.startswith(("localhost:", "127.")) else None
        jax.distributed.initialize(
            address, count, index, coordinator_bind_address=bind, heartbeat_timeout_seconds=_HEARTBEAT_SECONDS
        )
    elif int(os.environ.get("SLURM_STEP_NUM_TASKS", "1")) > 1:
        jax.distributed.initialize(heartbeat_timeout_seconds=_HEARTBEAT_SECONDS)


def is_lead() -> bool:
    """Whether this process is the one that writes files and prints."""
    return jax.process_index() == 0


def progress(items: Iterable[Any] | None = None, **options: Any) -> tqdm:
    """A progress bar. It shows on the lead alone, and only if the package's logger shows information."""
    quiet = not is_lead() or not logging.getLogger("syncdiff_jax").isEnabledFor(logging.INFO)
    # A log file needs a line now and then, not a moving bar.
    return tqdm(items, disable=quiet, mininterval=0.5 if sys.stderr.isatty() else 10, **options)


def gather_from_hosts(array: np.ndarray) -> np.ndarray:
    """Every process's array on a new first axis, bit for bit."""
    if jax.process_count() == 1:
        return array[None]
    # As bytes, since JAX would narrow 64-bit numbers.
    gathered = multihost_utils.process_allgather(np.frombuffer(array.tobytes(), np.uint8))
    return np.frombuffer(gathered.tobytes(), array.dtype).reshape(-1, *array.shape)


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
