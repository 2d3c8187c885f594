"""A run's processes: joining them, and what they tell each other."""

import os
import pickle
import socket
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from syncdiff_jax.errors import InputError

_HEARTBEAT_SECONDS = 30
_PATIENCE_MS = 300_000


def join_cluster() -> None:
    """Joins the other processes of a run, if `$JAX_COORDINATOR_ADDRESS`, Slurm or a TPU slice has some."""
    if not jax.distributed.is_initialized():
        _initialize()
    # Only process 0 writes compiled programs, so with a cache on each node it alone would find them, and the
    # others would wait for its share of the autotuning. On CPUs, a step from the cache never ends.
    if jax.process_count() > 1:
        jax.config.update("jax_enable_compilation_cache", False)


def _initialize() -> None:
    # The service would take SIGTERM for itself, and then wait to be asked about it.
    jax.config.update("jax_enable_preemption_service", False)
    is_task = int(os.environ.get("SLURM_STEP_NUM_TASKS", "1")) > 1 and not _in_interactive_shell()
    visible = os.environ.get("CUDA_VISIBLE_DEVICES") or os.environ.get("ROCR_VISIBLE_DEVICES") or ""
    is_alone = not is_task or os.environ.get("SLURM_STEP_NUM_NODES") == os.environ["SLURM_STEP_NUM_TASKS"]
    is_given = "JAX_LOCAL_DEVICE_IDS" in os.environ
    options: dict[str, Any] = {
        # An empty list hides no GPU. With None, JAX gives each task one, by its rank on the node.
        "local_device_ids": []
        if (visible or is_alone) and not is_given and "SLURM_LOCALID" in os.environ
        else None,
        "heartbeat_timeout_seconds": _HEARTBEAT_SECONDS,
    }
    if address := os.environ.get("JAX_COORDINATOR_ADDRESS"):
        try:
            count, index = int(os.environ["JAX_NUM_PROCESSES"]), int(os.environ["JAX_PROCESS_ID"])
        except (KeyError, ValueError) as error:
            raise InputError(
                "JAX_COORDINATOR_ADDRESS is set, so JAX_NUM_PROCESSES and JAX_PROCESS_ID must be numbers"
            ) from error
        bind = address if address.startswith(("localhost:", "127.")) else None
        jax.distributed.initialize(address, count, index, coordinator_bind_address=bind, **options)
    elif is_task:
        jax.distributed.initialize(**options)
    elif find_spec("libtpu") and "SLURM_LOCALID" not in os.environ:
        with suppress(ValueError):  # JAX finds no slice.
            jax.distributed.initialize(**options)
    if is_task and visible and not is_given:
        own = ",".join(map(str, _own_gpus(visible)))
        for platform in ("cuda", "rocm"):
            jax.config.update(f"jax_{platform}_visible_devices", own)


def _in_interactive_shell() -> bool:
    """After `srun -n4 --pty bash`, a command that is typed has the variables of four tasks, and runs alone.

    Such a shell gives each command a process group of its own. A further `srun` passes the variables on, but
    its tasks have no terminal.
    """
    if "SLURM_PTY_PORT" not in os.environ:
        return False
    try:
        os.close(os.open(os.ctermid(), os.O_RDONLY))
    except OSError:
        return False
    with suppress(KeyError, OSError):
        return os.getpgid(int(os.environ["SLURM_TASK_PID"])) != os.getpgrp()
    return True


def _own_gpus(visible: str) -> range:
    """An equal share of the GPUs that this task sees, among all the tasks that see the same ones.

    No variable says which those are under `--gpu-bind=closest`, so the tasks tell one another. Where Slurm
    confines each to its own, all count theirs from 0, and only the device files that they may open differ.
    """
    files = [*Path("/dev").glob("nvidia[0-9]*"), *Path("/dev/dri").glob("renderD*")]
    view = repr(
        [socket.gethostname(), visible, sorted(str(file) for file in files if os.access(file, os.R_OK))]
    )
    rank, views = _exchanged(view)
    count, sharers = len(visible.split(",")), views.count(view)
    if count < sharers:
        return range(count)
    share, place = count // sharers, views[:rank].count(view)
    return range(place * share, (place + 1) * share)


def _exchanged(text: str) -> tuple[int, list[str]]:
    """This process's rank and every process's text, through the coordinator, before any device is opened."""
    from jax._src.distributed import global_state

    client: Any = global_state.client
    client.key_value_set(f"syncdiff/{global_state.process_id}", text)
    ranks = range(global_state.num_processes)
    return global_state.process_id, [
        client.blocking_key_value_get(f"syncdiff/{rank}", _PATIENCE_MS) for rank in ranks
    ]


def gather_objects(value: Any) -> list[Any]:
    """Every process's value. The pickles pass only between this run's own processes."""
    if jax.process_count() == 1:
        return [value]
    payload = pickle.dumps(value)
    size = int(gather_from_hosts(np.array(len(payload))).max())
    return [
        pickle.loads(row.tobytes()) for row in gather_from_hosts(np.frombuffer(payload.ljust(size), np.uint8))
    ]


def gather_from_hosts(array: np.ndarray) -> np.ndarray:
    """Every process's array on a new first axis, bit for bit."""
    if jax.process_count() == 1:
        return array[None]
    # As bytes, since JAX would narrow 64-bit numbers.
    gathered = multihost_utils.process_allgather(np.frombuffer(array.tobytes(), np.uint8))
    return np.frombuffer(gathered.tobytes(), array.dtype).reshape(-1, *array.shape)
