"""Which devices share a batch, and getting arrays onto them."""

import logging
import os
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh as DeviceMesh
from jax.sharding import NamedSharding, PartitionSpec

from syncdiff_jax.core.soft_maps import KEEP_ENTRIES
from syncdiff_jax.errors import InputError
from syncdiff_jax.training.step import AXIS, Execution

# Kept kernels, at four bytes an entry, may fill an eighth of a device's memory.
_BYTES_PER_KEPT_ENTRY = 32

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


def device_memory(devices: DeviceMesh) -> int:
    """The bytes that each device may fill. CPU devices share the host's."""
    if limit := (devices.local_devices[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    host = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 2**33
    return host // len(devices.local_devices)


def execution_on(
    devices: DeviceMesh, batch_size: int, batching: str = "auto", tf32: bool = False
) -> Execution:
    """How these devices take a batch."""
    is_cpu, pairs = devices.local_devices[0].platform == "cpu", batch_size // devices.size
    if batching == "auto":
        # A CPU gains nothing from wider products, and one pair's activations stay in its cache.
        batching = "scan" if is_cpu else "vmap"
    entries = device_memory(devices) // (_BYTES_PER_KEPT_ENTRY * (pairs if batching == "vmap" else 1))
    # A power of two, so that machines with nearly the same memory share a compiled program.
    entries = 1 << entries.bit_length() - 1
    return Execution(batching, keep_entries=min(entries, KEEP_ENTRIES) if is_cpu else entries, tf32=tf32)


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
