"""A run's folder: its files, and whether a config may resume what it holds."""

import json
import logging
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

from syncdiff_jax.encoder.weights import WEIGHTS_FILE
from syncdiff_jax.errors import InputError
from syncdiff_jax.io.ownership import OutputFolder
from syncdiff_jax.runtime import is_lead
from syncdiff_jax.training.checkpoints import Checkpoint, load_newest
from syncdiff_jax.training.cluster import gather_objects
from syncdiff_jax.training.method import differences

CHECKPOINTS, CONFIG_FILE, CURVE_FILE = "checkpoints", "config.json", "curve.csv"
# Keys that do not alter what a step computes. The data's location is free, and its content is compared.
_FREE: tuple[str, ...] = ("name", "data.root", "data.test", "data.memory_gb", "eval.")
_FREE += ("train.steps", "train.checkpoint_every", "train.log_every", "train.max_skipped")
_FREE += ("train.eval_every", "train.batching", "data.on_device")
_FREE += ("data.orient",)  # The four keys that follow from it are compared.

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
    # Hosts need not share a file system.
    checkpoint = gather_objects(load_newest(workdir / CHECKPOINTS) if is_lead() else None)[0]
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


def run_folder(workdir: Path, inputs: Collection[Path] = ()) -> OutputFolder:
    """The files of `train` and `evaluate`, which may share a folder."""

    def is_stored(name: str, key: str) -> bool:
        try:
            return {"format_version", key} <= set(json.loads((workdir / name).read_bytes()))
        except (OSError, TypeError, ValueError):
            return False

    unrecorded = [CONFIG_FILE, WEIGHTS_FILE] * is_stored(CONFIG_FILE, "train")
    unrecorded += ["metrics.json", "pairs.csv", "pck.png", "transfer.png"] * is_stored(
        "metrics.json", "config"
    )
    return OutputFolder(workdir, "train or evaluate", inputs, unrecorded, "--workdir")
