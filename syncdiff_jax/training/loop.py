"""The training loop: stages, checkpoints and resuming."""

import time
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh as DeviceMesh
from jaxtyping import Int
from ml_collections import ConfigDict

from syncdiff_jax.config.loading import config_json
from syncdiff_jax.config.resolve import Stage, architecture_of, objective_of, stages_of
from syncdiff_jax.data.batches import Batches, prefetch
from syncdiff_jax.data.dataset import Split
from syncdiff_jax.data.store import ShapeStore
from syncdiff_jax.encoder.weights import (
    WEIGHTS_FILE,
    Architecture,
    Weights,
    load_weights,
    random_weights,
    save_weights,
)
from syncdiff_jax.files import write_text
from syncdiff_jax.runtime import gather_from_hosts, is_lead, progress
from syncdiff_jax.training.augmentation import Augmentation
from syncdiff_jax.training.checkpoints import Checkpoint, save_checkpoint
from syncdiff_jax.training.devices import device_mesh, local_mesh, own_slots, replicate, shard
from syncdiff_jax.training.monitor import Monitor
from syncdiff_jax.training.signals import Stopped, deferred_signals
from syncdiff_jax.training.step import StepReport, StepSettings, TrainState, initial_state, make_train_step
from syncdiff_jax.training.workdir import CHECKPOINTS, plain_config, resume


def initial_weights(config: ConfigDict) -> Weights:
    if config.train.initial_weights:
        return load_weights(config.train.initial_weights)
    return random_weights(architecture_of(config), config.seed)


def run_training(config: ConfigDict, split: Split, store: ShapeStore, workdir: Path) -> Weights:
    """Trains to `train.steps` from whatever `workdir` holds. The caller holds the workdir's lock."""
    stages, devices = stages_of(config), device_mesh(config.train.batch_size)
    checkpoint = resume(workdir, config, store.fingerprint)
    if checkpoint is None:
        weights = initial_weights(config)
        checkpoint = Checkpoint(0, initial_state(weights.params), weights.architecture, {}, store.fingerprint)
    checkpoint = replace(checkpoint, config=plain_config(config))
    if is_lead():
        write_text(workdir / "config.json", config_json(config))
    if checkpoint.step < config.train.steps:
        store.preprocess()
        checkpoint = _advance(config, checkpoint, stages, devices, split, store, workdir)
    weights = _weights_of(checkpoint)
    if is_lead():
        save_weights(workdir / WEIGHTS_FILE, weights)
    return weights


def fit_pair(
    config: ConfigDict, weights: Weights, store: ShapeStore, pairs: Int[np.ndarray, "pairs 2"]
) -> Weights:
    """Trains on a few pairs in memory alone, with no workdir."""
    start = Checkpoint(0, initial_state(weights.params), weights.architecture, {}, store.fingerprint)
    batches = Batches(store, pairs, config.train.batch_size, config.seed, weights.architecture.inputs)
    state, steps = start.state, _take_steps(config, start, stages_of(config), local_mesh(1), batches)
    for _, _, state, report in progress(steps, desc="fitting", total=config.train.steps, unit="step"):  # noqa: B007
        report.applied.block_until_ready()
    return Weights(weights.architecture, jax.device_get(state.params))


def _advance(
    config: ConfigDict,
    checkpoint: Checkpoint,
    stages: list[Stage],
    devices: DeviceMesh,
    split: Split,
    store: ShapeStore,
    workdir: Path,
) -> Checkpoint:
    options = config.train
    batches = Batches(store, split.pairs, options.batch_size, config.seed, checkpoint.architecture.inputs)

    def pair_names(step: int) -> list[str]:
        return [f"{split.entries[x].name} and {split.entries[y].name}" for x, y in batches.pairs_at(step)]

    started = time.perf_counter() - checkpoint.train_seconds
    remaining = range(checkpoint.step, options.steps)
    monitor = Monitor(workdir / "logs", remaining, options.log_every, options.max_skipped, pair_names)
    steps = _take_steps(config, checkpoint, stages, devices, batches)
    with closing(monitor), closing(steps), deferred_signals() as received:
        for step, learning_rate, state, report in steps:
            monitor.record(step, learning_rate, report)
            done = step + 1
            stop = _agreed_signal(received, done % options.log_every == 0)
            if stop or done % options.checkpoint_every == 0 or done == options.steps:
                monitor.catch_up()
                seconds = time.perf_counter() - started
                checkpoint = replace(
                    checkpoint, step=done, state=jax.device_get(state), train_seconds=seconds
                )
                if is_lead():
                    save_checkpoint(workdir / CHECKPOINTS, checkpoint)
                    save_weights(workdir / WEIGHTS_FILE, _weights_of(checkpoint))
            if stop:
                gather_from_hosts(np.zeros(1))  # No host leaves before the lead has saved.
                raise Stopped(stop, done)
    return checkpoint


def _take_steps(
    config: ConfigDict, checkpoint: Checkpoint, stages: list[Stage], devices: DeviceMesh, batches: Batches
) -> Generator[tuple[int, float, TrainState, StepReport], None, None]:
    """Dispatches each remaining step, without waiting for it. A state is valid until the next one."""
    state, slots = replicate(devices, checkpoint.state), own_slots(config.train.batch_size)
    for stage in stages:
        settings = _step_settings(config, stage, checkpoint.architecture)
        train_step = make_train_step(settings, devices)

        def load(step: int, stage: Stage = stage, edges: bool = settings.objective.needs_edges) -> Any:
            return step, shard(
                devices, batches.load(step, slots, stage.samples, stage.k, edges, config.train.jitter)
            )

        for step, (x, y) in prefetch(load, range(max(stage.start, checkpoint.step), stage.stop)):
            rate = stage.learning_rate_at(step)
            state, report = train_step(state, x, y, np.int32(config.seed), np.int32(step), np.float32(rate))
            yield step, rate, state, report


def _step_settings(config: ConfigDict, stage: Stage, architecture: Architecture) -> StepSettings:
    return StepSettings(
        architecture.network(stage.dropout, config.train.mixed_precision),
        objective_of(config, **stage.loss),
        stage.k,
        config.train.clip_norm,
        augment=Augmentation(architecture.inputs, stage.turns),
        optimiser=config.train.optimiser,
    )


def _agreed_signal(received: Callable[[], int], confer: bool) -> int:
    """Hosts must stop at the same step, so they act on a signal only at the steps where they confer."""
    if jax.process_count() == 1:
        return received()
    return int(gather_from_hosts(np.array(received())).max()) if confer else 0


def _weights_of(checkpoint: Checkpoint) -> Weights:
    provenance = {
        "config": checkpoint.config,
        "steps": checkpoint.step,
        "train_seconds": checkpoint.train_seconds,
    }
    return Weights(checkpoint.architecture, checkpoint.state.params, provenance)
