"""Which devices share a batch, and getting arrays onto them."""

import logging
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh as DeviceMesh
from jax.sharding import NamedSharding, PartitionSpec

from syncdiff_jax.errors import InputError
from syncdiff_jax.training.step import AXIS

_log = logging.getLogger(__name__)


def device_mesh(batch_size: int) -> DeviceMesh:
    """All devices, in the order of their hosts; on one host, as many as divide the batch."""
    devices = sorted(jax.devices(), key=lambda device: (device.process_index, device.id))
    count = max(count for count in range(1, len(devices) + 1) if batch_size % count == 0)
    if count < len(devices):
        advice = f"train.batch_size is {batch_size}, and must be a multiple of the {len(devices)} devices"
        if jax.process_count() > 1:
            raise InputError(f"config.{advice}")
        _log.warning("using %d: %s to use them all", count, advice)
    return DeviceMesh(np.array(devices[:count]), (AXIS,))


def local_mesh(most: int | None = None) -> DeviceMesh:
    """This host's devices, for work that needs no other host."""
    return DeviceMesh(np.array(jax.local_devices()[:most]), (AXIS,))


def own_slots(batch_size: int) -> slice:
    """The part of every batch that this host loads."""
    share = batch_size // jax.process_count()
    return slice(jax.process_index() * share, (jax.process_index() + 1) * share)


def shard(devices: DeviceMesh, own_part: Any) -> Any:
    return jax.make_array_from_process_local_data(NamedSharding(devices, PartitionSpec(AXIS)), own_part)


def replicate(devices: DeviceMesh, tree: Any) -> Any:
    # Copied, since a CPU device may share a host array's memory, and the step donates it.
    copies = jax.tree.map(np.array, tree)
    return jax.make_array_from_process_local_data(NamedSharding(devices, PartitionSpec()), copies)
