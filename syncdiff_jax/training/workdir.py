"""Whether a config may resume what a run's folder holds."""

import logging
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from syncdiff_jax.cluster import gather_from_hosts
from syncdiff_jax.errors import InputError
from syncdiff_jax.runtime import is_lead
from syncdiff_jax.training.checkpoints import Checkpoint, load_newest
from syncdiff_jax.training.method import differences

CHECKPOINTS = "checkpoints"
# Keys that do not alter what a step computes. The data's location is free, and its content is compared.
_FREE: tuple[str, ...] = ("name", "data.root", "data.test", "data.memory_gb", "eval.")
_FREE += ("train.steps", "train.checkpoint_every", "train.log_every", "train.max_skipped")
_FREE += ("train.eval_every", "train.batching", "data.on_device")

_log = logging.getLogger(__name__)


def resume(
    workdir: Path,
    now: dict[str, Any],
    defaults: dict[str, Any],
    data: str,
    are_repaired: Callable[[], bool],
    method: dict[str, Any] | None = None,
) -> Checkpoint | None:
    """The checkpoint to go on from, on every host, if the folder holds one that the config `now` agrees with.

    Both configs are by dotted key, and `data` is the fingerprint of the training meshes after any repair.
    `method` is a `Method.record`.
    """
    checkpoint = _from_lead(load_newest(workdir / CHECKPOINTS) if is_lead() else None)
    if checkpoint is None:
        return None
    if changes := differences(checkpoint.method, method or {}):
        raise InputError(
            f"{workdir} holds a run with another method: {'; '.join(changes)}. "
            "Resume it with the model, losses and optimiser that began it, or choose another workdir"
        )
    # Keys that came after the checkpoint was written had their default's effect.
    before, steps = defaults | checkpoint.config, now["train.steps"]
    conflicts = [
        f"{key} was {before.get(key)!r} and is now {value!r}"
        for key, value in now.items()
        if value != before.get(key) and not key.startswith(_FREE)
    ]
    if not conflicts and data != checkpoint.data:
        if checkpoint.version == 1 and are_repaired():
            _log.warning(
                "%s: the release that began this run repaired meshes in another way, so it cannot be "
                "checked that these are the same files",
                workdir,
            )
        else:
            conflicts.append("data.root holds other training meshes")
    if steps < checkpoint.step:
        conflicts.append(f"train.steps is {steps}, but the run is at step {checkpoint.step}")
    if conflicts:
        raise InputError(
            f"{workdir} holds a run with another config: {'; '.join(conflicts)}. "
            f"Resume it with --config {workdir / 'config.json'}, or choose another --workdir"
        )
    _log.info("resuming from step %d", checkpoint.step)
    if steps != before["train.steps"]:
        _log.info("train.steps was %d, so the schedule is rescaled", before["train.steps"])
    return checkpoint


def _from_lead(checkpoint: Checkpoint | None) -> Checkpoint | None:
    """Hosts need not share a file system. The pickle passes only between this run's own processes."""
    if jax.process_count() == 1:
        return checkpoint
    payload = pickle.dumps(checkpoint)
    size = int(gather_from_hosts(np.array(len(payload)))[0])
    return pickle.loads(gather_from_hosts(np.frombuffer(payload.ljust(size)[:size], np.uint8))[0].tobytes())
