"""A run's folder: its files, and whether a config may resume what it holds."""

import errno
import logging
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from syncdiff_jax.encoder.weights import WEIGHTS_FILE, Weights, load_weights
from syncdiff_jax.errors import InputError, RunError
from syncdiff_jax.io.files import locked
from syncdiff_jax.io.migrations import unrecorded_run
from syncdiff_jax.io.ownership import OutputFolder
from syncdiff_jax.runtime import is_lead
from syncdiff_jax.training.checkpoints import Checkpoint, load_newest
from syncdiff_jax.training.cluster import gather_objects
from syncdiff_jax.training.config.loading import shareable
from syncdiff_jax.training.method import differences

CHECKPOINTS, CONFIG_FILE, CURVE_FILE = "checkpoints", "config.json", "curve.csv"
# Keys that do not alter what a step computes. The data's location is free, and its content is compared.
_FREE: tuple[str, ...] = ("name", "data.root", "data.test", "data.memory_gb", "eval.")
_FREE += ("train.steps", "train.checkpoint_every", "train.log_every", "train.max_skipped")
_FREE += ("train.eval_every", "train.batching", "data.on_device", "data.truth", "data.index_base")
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
    _check_method(workdir, checkpoint.method, method or {})
    # Keys that came after the checkpoint was written had their default's effect.
    before, steps = defaults | checkpoint.config, now["train.steps"]
    conflicts = _conflicts(before, now)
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


def finished_weights(
    workdir: Path,
    now: dict[str, Any],
    defaults: dict[str, Any],
    method: dict[str, Any],
    meshes: dict[str, str],
) -> Weights | None:
    """In a folder without checkpoints: its weights, if this very run has made them. Others are refused."""
    path = workdir / WEIGHTS_FILE
    weights = gather_objects(load_weights(path) if is_lead() and path.is_file() else None)[0]
    if weights is None:
        return None
    _check_method(workdir, weights.provenance.get("method", {}), method)
    conflicts = _conflicts(shareable(defaults | weights.provenance.get("config", {})), shareable(now))
    if (steps := weights.provenance.get("steps")) != now["train.steps"]:
        conflicts.append(f"they have {steps} steps, and train.steps is {now['train.steps']}")
    if weights.trained_on and meshes.keys() - weights.trained_on.keys():
        conflicts.append("data.root holds other training meshes")
    if conflicts:
        raise InputError(
            f"{path} holds the weights of another run, which has no checkpoint left: {'; '.join(conflicts)}. "
            "Choose another --workdir, or move the file away"
        )
    _log.info("%s holds this run's finished weights", path)
    return weights


def _check_method(workdir: Path, before: dict[str, Any], now: dict[str, Any]) -> None:
    if changes := differences(before, now):
        raise InputError(
            f"{workdir} holds a run with another method: {'; '.join(changes)}. "
            "Resume it with the arguments that began it, or choose another workdir"
        )


def _conflicts(before: dict[str, Any], now: dict[str, Any]) -> list[str]:
    changed = (key for key in now if now[key] != before.get(key) and not key.startswith(_FREE))
    return [f"{key} was {before.get(key)!r} and is now {now[key]!r}" for key in changed]


@contextmanager
def running_in(workdir: Path) -> Iterator[None]:
    """Holds the folder's lock, and explains a full disk."""
    try:
        # NumPy's idle threads spin, and would take the cores from XLA's.
        with locked(workdir, "--workdir") if is_lead() else nullcontext(), threadpool_limits(1):
            yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise RunError(
            f"{error.filename or workdir}: {error.strerror}. Earlier checkpoints are whole: "
            "free some space, and run the same command to go on"
        ) from error


def run_folder(workdir: Path, inputs: Collection[Path] = ()) -> OutputFolder:
    """The files of `train` and `evaluate`, which may share a folder."""
    return OutputFolder(workdir, "train or evaluate", inputs, unrecorded_run(workdir), "--workdir")
