"""A run's processes: joining them, and what they tell each other."""

import os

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


def gather_from_hosts(array: np.ndarray) -> np.ndarray:
    """Every process's array on a new first axis, bit for bit."""
    if jax.process_count() == 1:
        return array[None]
    # As bytes, since JAX would narrow 64-bit numbers.
    gathered = multihost_utils.process_allgather(np.frombuffer(array.tobytes(), np.uint8))
    return np.frombuffer(gathered.tobytes(), array.dtype).reshape(-1, *array.shape)
