"""The training loop: stages, checkpoints and resuming."""

import time
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import zip_longest
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh as DeviceMesh
from jaxtyping import Int

from syncdiff_jax.cluster import gather_from_hosts
from syncdiff_jax.data.batches import Batches, prefetch
from syncdiff_jax.encoder.weights import (
    WEIGHTS_FILE,
    Weights,
    save_weights,
)
from syncdiff_jax.errors import Stopped
from syncdiff_jax.geometry.prepared import Prepared
from syncdiff_jax.runtime import is_lead, progress
from syncdiff_jax.training.checkpoints import Checkpoint, save_checkpoint
from syncdiff_jax.training.devices import device_mesh, execution_on, local_mesh, own_slots, replicate, shard
from syncdiff_jax.training.monitor import Monitor
from syncdiff_jax.training.plan import Plan, Stage, Upkeep
from syncdiff_jax.training.signals import deferred_signals
from syncdiff_jax.training.step import StepReport, TrainState, initial_state, make_train_step
from syncdiff_jax.training.workdir import CHECKPOINTS

# After this many steps of a stage, the next one is compiled beside it.
_WARM_UP = 50

Reorient = Callable[[Weights, Sequence[Prepared]], Sequence[Prepared]]


def run_training(
    plan: Plan,
    upkeep: Upkeep,
    start: Checkpoint,
    shapes: Sequence[Prepared],
    pairs: Int[np.ndarray, "pairs 2"],
    workdir: Path,
    reorient: Reorient | None = None,
) -> Weights:
    """Trains from `start` to the plan's last step, saving in `workdir`. The caller holds its lock.

    `reorient` may turn the shapes between stages.
    """
    checkpoint = start
    if start.step < plan.steps:
        turns = {int(index): np.array(turn, np.float32) for index, turn in start.turns.items()}
        shapes = [replace(shape, turn=turns.get(index, shape.turn)) for index, shape in enumerate(shapes)]
        batches = Batches(shapes, pairs, plan.batch_size, plan.seed, start.architecture.inputs)
        checkpoint = _advance(plan, upkeep, start, batches, workdir, reorient)
    weights = _weights_of(checkpoint)
    if is_lead():
        save_weights(workdir / WEIGHTS_FILE, weights)
    return weights


def fit_pairs(
    plan: Plan, weights: Weights, shapes: Sequence[Prepared], pairs: Int[np.ndarray, "pairs 2"]
) -> Weights:
    """Trains on a few pairs in memory alone, with no workdir."""
    start = Checkpoint(0, initial_state(weights.params, plan.transformation), weights.architecture, {}, "")
    batches = Batches(shapes, pairs, plan.batch_size, plan.seed, weights.architecture.inputs)
    state, steps = start.state, _take_steps(plan, start, local_mesh(1), batches)
    for _, _, state, report in progress(steps, desc="fitting", total=plan.steps, unit="step"):  # noqa: B007
        report.applied.block_until_ready()
    return Weights(weights.architecture, jax.device_get(state.params))


def _advance(
    plan: Plan,
    upkeep: Upkeep,
    checkpoint: Checkpoint,
    batches: Batches,
    workdir: Path,
    reorient: Reorient | None,
) -> Checkpoint:
    def pair_names(step: int) -> list[str]:
        return [f"{batches.shapes[x].name} and {batches.shapes[y].name}" for x, y in batches.pairs_at(step)]

    started = time.perf_counter() - checkpoint.train_seconds
    remaining = range(checkpoint.step, plan.steps)
    monitor = Monitor(workdir / "logs", remaining, upkeep.log_every, upkeep.max_skipped, pair_names)
    steps = _take_steps(plan, checkpoint, device_mesh(plan.batch_size), batches, reorient)
    with closing(monitor), closing(steps), deferred_signals() as received:
        for step, learning_rate, state, report in steps:
            monitor.record(step, learning_rate, report)
            done = step + 1
            stop = _agreed_signal(received, done % upkeep.log_every == 0)
            if stop or done % upkeep.checkpoint_every == 0 or done == plan.steps:
                monitor.catch_up()
                seconds = time.perf_counter() - started
                turns = {str(i): s.turn.tolist() for i, s in enumerate(batches.shapes) if s.turn is not None}
                checkpoint = replace(
                    checkpoint, step=done, state=jax.device_get(state), train_seconds=seconds, turns=turns
                )
                if is_lead():
                    save_checkpoint(workdir / CHECKPOINTS, checkpoint)
                    save_weights(workdir / WEIGHTS_FILE, _weights_of(checkpoint))
            if stop:
                gather_from_hosts(np.zeros(1))  # No host leaves before the lead has saved.
                raise Stopped(stop, done)
    return checkpoint


def _take_steps(
    plan: Plan,
    checkpoint: Checkpoint,
    devices: DeviceMesh,
    batches: Batches,
    reorient: Reorient | None = None,
) -> Generator[tuple[int, float, TrainState, StepReport], None, None]:
    """Dispatches each remaining step, without waiting for it. A state is valid until the next one."""
    state, slots = replicate(devices, checkpoint.state), own_slots(plan.batch_size)
    execution = execution_on(devices, plan.batch_size)
    stages = [stage for stage in plan.stages if stage.stop > max(stage.start, checkpoint.step)]
    like_state = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=leaf.sharding), state
    )

    def step_of(stage: Stage) -> Any:
        return make_train_step(plan.step_settings(stage, checkpoint.architecture, execution), devices)

    def arguments(stage: Stage, step: int) -> tuple:
        edges = plan.needs_edges(stage)
        x, y = shard(devices, batches.load(step, slots, stage.samples, stage.k, edges, plan.jitter))
        return x, y, np.int32(plan.seed), np.int32(step), np.float32(plan.learning_rate_at(stage, step))

    def compile_ahead(stage: Stage) -> None:
        step_of(stage).lower(like_state, *arguments(stage, stage.start)).compile()

    with ThreadPoolExecutor(1) as compiler:
        for stage, following in zip_longest(stages, stages[1:]):
            if reorient and max(checkpoint.step, 1) <= stage.start:
                weights = Weights(checkpoint.architecture, jax.device_get(state.params))
                batches.shapes = reorient(weights, batches.shapes)
            train_step, steps = step_of(stage), range(max(stage.start, checkpoint.step), stage.stop)
            for step, given in zip(steps, prefetch(partial(arguments, stage), steps), strict=True):
                state, report = train_step(state, *given)
                # Small steps leave a core partly idle. Several hosts must compile in one order.
                if following and step == steps[0] + _WARM_UP and jax.process_count() == 1:
                    compiler.submit(compile_ahead, following)
                yield step, plan.learning_rate_at(stage, step), state, report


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
    if checkpoint.method:
        provenance["method"] = checkpoint.method
    if reflected := sum(bool(np.linalg.det(turn) < 0) for turn in checkpoint.turns.values()):
        provenance["reflected_shapes"] = reflected
    return Weights(checkpoint.architecture, checkpoint.state.params, provenance)
