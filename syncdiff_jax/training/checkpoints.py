"""Checkpoints: an Orbax tree and a manifest, in a folder that appears whole or not at all."""

import errno
import hashlib
import json
import logging
import os
import re
import shutil
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jax
import numpy as np

from syncdiff_jax.encoder.parameters import flatten, unflatten
from syncdiff_jax.encoder.weights import Architecture
from syncdiff_jax.errors import InputError
from syncdiff_jax.io.files import write_text
from syncdiff_jax.io.migrations import upgraded_state
from syncdiff_jax.training.optimisers import OPTIMISERS
from syncdiff_jax.training.step import TrainState

CHECKPOINT_VERSION = 4
_KEPT = 3
_SPARE_BYTES = 2**20
_MANIFEST = "checkpoint.json"

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """All that a run needs to go on. The stage, data order and random stream follow from `step`.

    Attributes:
        config: the run's config by dotted key.
        data: a fingerprint of the training meshes.
        turns: those that training has chosen, by the mesh's index. Version 1 has none.
        method: the `Method.record` of what was the user's own.
        execution: the device and the path that took the last steps.
        trained_on: the name of each mesh that the weights have seen, by its digest.
        curve: the test error at each `train.eval_every` so far. It is only shown.
        additions: what the weights owe to anything but the paper's method. Before version 4 it is unknown.
        version: of the format that it was read from.
    """

    step: int
    state: TrainState
    architecture: Architecture
    config: dict[str, Any]
    data: str
    train_seconds: float = 0.0
    turns: dict[str, list[list[float]]] = field(default_factory=dict)
    method: dict[str, Any] = field(default_factory=dict)
    execution: dict[str, Any] = field(default_factory=dict)
    trained_on: dict[str, str] = field(default_factory=dict)
    curve: list[dict[str, float]] = field(default_factory=list)
    additions: list[str] | None = None
    version: int = CHECKPOINT_VERSION


def save_checkpoint(folder: Path, checkpoint: Checkpoint) -> None:
    """Writes one more checkpoint, and only then removes the oldest."""
    tree = jax.device_get(checkpoint.state)._asdict()
    arrays = {name: np.asarray(leaf) for name, leaf in flatten(tree).items()}
    manifest = {
        "format_version": CHECKPOINT_VERSION,
        "step": checkpoint.step,
        "train_seconds": checkpoint.train_seconds,
        "architecture": checkpoint.architecture.stored(),
        "config": checkpoint.config,
        "data": checkpoint.data,
        "turns": checkpoint.turns,
        "method": checkpoint.method,
        "execution": checkpoint.execution,
        "trained_on": checkpoint.trained_on,
        "curve": checkpoint.curve,
        "additions": checkpoint.additions,
    }
    manifest["sha256"] = _digest(manifest, arrays)
    scratch = folder / "scratch"
    if not _holds_only_a_checkpoint(scratch):
        raise InputError(
            f"{scratch}: holds files that no run wrote, and checkpoints are made there; move it away"
        )
    shutil.rmtree(scratch, ignore_errors=True)
    try:
        _write_tree(scratch / "state", arrays)
        write_text(scratch / _MANIFEST, json.dumps(manifest, indent=2))
        scratch.rename(folder / f"step_{checkpoint.step:08d}")
        for old in filter(_holds_only_a_checkpoint, _steps(folder)[:-_KEPT]):
            # Renamed first, so that a kill cannot leave half a checkpoint under a checkpoint's name.
            shutil.rmtree(old.rename(scratch))
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def load_newest(folder: Path) -> Checkpoint | None:
    """The newest sound checkpoint. Damaged ones after it are set aside; with no sound one, nothing moves."""
    damaged: list[Path] = []
    for path in reversed(_steps(folder)):
        try:
            checkpoint = read_checkpoint(path)
        except InputError:
            raise
        except Exception as error:  # Orbax and TensorStore raise a different type for each kind of damage.
            _log.warning(
                "%s is damaged (%s); trying the one before", path, str(error).partition("\n")[0][:120]
            )
            damaged.append(path)
            continue
        for bad in damaged:
            aside = bad
            while aside.exists():
                aside = aside.with_name(f"damaged_{aside.name}")
            bad.rename(aside)
        return checkpoint
    if damaged:
        raise InputError(f"{folder}: every checkpoint is damaged; move the folder away to start again")
    return None


def read_checkpoint(path: Path) -> Checkpoint:
    manifest = json.loads((path / _MANIFEST).read_bytes())
    if manifest["format_version"] > CHECKPOINT_VERSION:
        raise InputError(f"{path}: format version {manifest['format_version']} needs a newer syncdiff-jax")
    arrays = _checkpointer().restore((path / "state").absolute())
    if manifest.pop("sha256") != _digest(manifest, arrays):
        raise ValueError("its content does not match its checksum")
    tree = unflatten(arrays)
    optimiser = OPTIMISERS[manifest["config"].get("train.optimiser", "adam")]
    tree = unflatten(upgraded_state(arrays, lambda: jax.device_get(jax.jit(optimiser.init)(tree["params"]))))
    state = TrainState(tree["params"], tree.get("opt_state", {}), tree["skipped_in_a_row"])
    architecture = Architecture(**manifest["architecture"])
    names = (
        "config",
        "data",
        "train_seconds",
        "turns",
        "method",
        "execution",
        "trained_on",
        "curve",
        "additions",
    )
    details = {name: manifest[name] for name in names if name in manifest}
    return Checkpoint(manifest["step"], state, architecture, **details, version=manifest["format_version"])


def _steps(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob("step_*") if path.name.removeprefix("step_").isdigit())


def _holds_only_a_checkpoint(path: Path) -> bool:
    """Whole or in part. A folder to which a user has added something is never removed."""
    ours = re.compile(rf"{re.escape(_MANIFEST)}|state(\..*)?|\..*\.partial")
    return not path.exists() or (path.is_dir() and all(ours.fullmatch(each.name) for each in path.iterdir()))


def _digest(manifest: dict[str, Any], arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256(json.dumps(manifest, sort_keys=True).encode())
    for name in sorted(arrays):
        digest.update(name.encode() + np.asarray(arrays[name]).tobytes())
    return digest.hexdigest()


def _write_tree(path: Path, arrays: dict[str, np.ndarray]) -> None:
    # When one of Orbax's many writes fails, the others print tracebacks. So the room is tried first.
    path.parent.mkdir(parents=True)
    with tempfile.TemporaryFile(dir=path.parent) as trial:
        trial.write(bytes(_SPARE_BYTES + 2 * sum(array.nbytes for array in arrays.values())))
    try:
        _checkpointer().save(path.absolute(), arrays)
    except ValueError as error:
        # TensorStore reports the system's errors as text.
        for code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            if os.strerror(code) in str(error):
                raise OSError(code, os.strerror(code), str(path.parent.parent)) from error
        raise


def _checkpointer() -> Any:
    import orbax.checkpoint as ocp  # Slow to import, and a fresh run can take its first steps without it.

    # The state is the same on every host, so the lead writes it alone and waits for nobody.
    alone = ocp.options.MultiprocessingOptions(primary_host=0, active_processes={0})
    handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone)
    return ocp.Checkpointer(handler, multiprocessing_options=alone)
