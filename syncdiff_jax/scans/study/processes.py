"""A step for every mesh, in worker processes that end with their parent."""

import ctypes
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import BrokenExecutor, Executor, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from syncdiff_jax.errors import InputError, RunError
from syncdiff_jax.io.caching import check_cache
from syncdiff_jax.runtime import become_worker, progress, worker_count

# Windows does not tell a process that its parent has gone. There a worker leaves after so many idle seconds.
_IDLE = 20 if os.name == "nt" else None
# Workers keep freed memory on purpose, and loky would restart them with a warning of a leak.
_ENVIRONMENT = {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e15"}
_SET_SIGNAL_ON_PARENTS_DEATH = 1


@contextmanager
def worker_pool() -> Iterator[Executor]:
    """Processes, since many small NumPy calls would wait for one interpreter. Loky's need no main guard."""
    import loky

    check_cache()
    count = worker_count()
    pool = (
        loky.ProcessPoolExecutor(
            count, timeout=_IDLE, initializer=_start_worker, initargs=(os.getpid(),), env=_ENVIRONMENT
        )
        if count > 1
        else ThreadPoolExecutor(1)
    )
    try:
        yield pool
    except BrokenExecutor:
        raise RunError(
            "a worker was killed, perhaps for want of memory; run the same command to go on"
        ) from None
    finally:
        pool.shutdown(kill_workers=True) if count > 1 else pool.shutdown(cancel_futures=True)  # type: ignore[call-arg]


@dataclass(frozen=True)
class Each:
    """Runs a step with each mesh's arguments. A mesh on which it fails is added to `failed`."""

    pool: Executor
    failed: dict[str, str]

    def __call__(self, label: str, step: Callable[..., Any], work: Mapping[str, tuple]) -> dict[str, Any]:
        """The results by name. The `label` is the progress bar's."""
        results, started = {}, {name: self.pool.submit(step, *arguments) for name, arguments in work.items()}
        for name in progress(started, desc=label, unit="mesh") if work else ():
            try:
                results[name] = started[name].result()
            except InputError as error:
                self.failed[name] = str(error)
            except MemoryError:
                self.failed[name] = f"{name}: {label} needs more memory than is free"
            except (ValueError, ArithmeticError, IndexError) as error:
                self.failed[name] = f"{name}: {label} failed ({type(error).__name__}: {error})"
        return results


def _start_worker(parent: int) -> None:
    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.25)
        os._exit(1)

    if sys.platform == "linux":
        # Unlike the thread, this acts while a library holds the interpreter.
        ctypes.CDLL(None).prctl(_SET_SIGNAL_ON_PARENTS_DEATH, signal.SIGKILL)
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()
    become_worker()
