"""A run's processes: joining them, and what they tell each other."""

import os
import pickle
import re
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from syncdiff_jax.errors import InputError

_HEARTBEAT_SECONDS = 30


def join_cluster() -> None:
    """Joins the other processes of a run, if Slurm or `$JAX_COORDINATOR_ADDRESS` says that there are some."""
    address = os.environ.get("JAX_COORDINATOR_ADDRESS")
    if jax.distributed.is_initialized():
        return
    # The service would take SIGTERM for itself, and then wait to be asked about it.
    jax.config.update("jax_enable_preemption_service", False)
    options: dict[str, Any] = {
        "local_device_ids": _own_gpus(),
        "heartbeat_timeout_seconds": _HEARTBEAT_SECONDS,
    }
    if address:
        try:
            count, index = int(os.environ["JAX_NUM_PROCESSES"]), int(os.environ["JAX_PROCESS_ID"])
        except (KeyError, ValueError) as error:
            raise InputError(
                "JAX_COORDINATOR_ADDRESS is set, so JAX_NUM_PROCESSES and JAX_PROCESS_ID must be numbers"
            ) from error
        bind = address if address.startswith(("localhost:", "127.")) else None
        jax.distributed.initialize(address, count, index, coordinator_bind_address=bind, **options)
    elif int(os.environ.get("SLURM_STEP_NUM_TASKS", "1")) > 1:
        jax.distributed.initialize(**options)
    # With jax 0.12.1, a step that several CPU processes take from the cache never ends.
    if jax.distributed.is_initialized() and jax.default_backend() == "cpu":
        jax.config.update("jax_enable_compilation_cache", False)


def _own_gpus() -> list[int] | None:
    """This Slurm task's share of the GPUs that it sees. None leaves it to JAX, which gives each task one."""
    layout = os.environ.get("SLURM_STEP_TASKS_PER_NODE")
    if not layout or "JAX_LOCAL_DEVICE_IDS" in os.environ:
        return None
    # "4(x2),3" is two nodes of four tasks, and one of three.
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", layout)
    tasks = [int(count) for count, nodes in runs for _ in range(int(nodes or 1))][
        int(os.environ["SLURM_NODEID"])
    ]
    visible = os.environ.get("CUDA_VISIBLE_DEVICES") or os.environ.get("ROCR_VISIBLE_DEVICES")
    if not visible:
        return [] if tasks == 1 else None  # An empty list hides no device.
    gpus = len(visible.split(","))
    # "2", or by type as in "a100:1,v100:1". With `--gpu-bind=none`, a task sees the others' too.
    asked = sum(map(int, re.findall(r"(?:^|[:,])(\d+)(?=,|$)", os.environ.get("SLURM_GPUS_PER_TASK", ""))))
    if gpus < tasks * max(asked, 1):
        return list(range(gpus))  # Slurm has shared them out already.
    share, rank = asked or gpus // tasks, int(os.environ["SLURM_LOCALID"])
    return list(range(rank * share, (rank + 1) * share))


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
