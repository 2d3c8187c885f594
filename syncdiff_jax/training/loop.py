"""The training loop: stages, checkpoints and resuming."""

import time
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from itertools import zip_longest

import jax
import numpy as np
from jaxtyping import Int

from syncdiff_jax.data.batches import Batches
from syncdiff_jax.encoder.parameters import Params
from syncdiff_jax.encoder.weights import WEIGHTS_FILE, Weights, save_weights
from syncdiff_jax.errors import Stopped
from syncdiff_jax.geometry.prepared import Prepared
from syncdiff_jax.io.files import write_text
from syncdiff_jax.io.ownership import OutputFolder
from syncdiff_jax.runtime import is_lead, progress
from syncdiff_jax.training.checkpoints import Checkpoint, save_checkpoint
from syncdiff_jax.training.cluster import gather_from_hosts
from syncdiff_jax.training.config.loading import shareable
from syncdiff_jax.training.devices import device_mesh, local_mesh, replicate
from syncdiff_jax.training.feeds import Streamed, announce, choose_feed
from syncdiff_jax.training.monitor import Monitor
from syncdiff_jax.training.plan import Plan
from syncdiff_jax.training.signals import deferred_signals
from syncdiff_jax.training.starts import best_start
from syncdiff_jax.training.step import StepReport, TrainState, initial_state
from syncdiff_jax.training.workdir import CHECKPOINTS, CURVE_FILE

# After this many steps of a stage, the next one is compiled beside it.
_WARM_UP = 50

Measure = Callable[[Weights], dict[str, float]]


def run_training(
    plan: Plan,
    start: Checkpoint,
    shapes: Sequence[Prepared],
    pairs: Int[np.ndarray, "pairs 2"],
    folder: OutputFolder,
    measure: Measure | None,
    params_of: Callable[[int], Params],
) -> Weights:
    """Trains from `start` to the plan's last step, saving in `folder`.

    `params_of(seed)` gives the weights for each of several starts.
    """
    turns = {int(index): np.array(turn, np.float32) for index, turn in start.turns.items()}
    shapes = [replace(shape, turn=turns.get(index, shape.turn)) for index, shape in enumerate(shapes)]
    batches = Batches(shapes, pairs, plan.batch_size, plan.seed, start.architecture.inputs)
    feed = choose_feed(plan, start.architecture, device_mesh(plan.batch_size), batches)
    start = replace(start, execution=announce(feed))
    if plan.starts > 1 and start.step == 0 < plan.stages[0].stop:
        start = replace(best_start(feed, start, params_of), turns=_turns_of(shapes))
        if is_lead():
            save_checkpoint(folder.path / CHECKPOINTS, start)
        publish(folder, start)
    return _weights_of(_advance(feed, start, folder, measure))


def fit_pairs(
    plan: Plan, weights: Weights, shapes: Sequence[Prepared], pairs: Int[np.ndarray, "pairs 2"]
) -> Weights:
    """Trains on a few pairs in memory alone, with no workdir."""
    batches = Batches(shapes, pairs, plan.batch_size, plan.seed, weights.architecture.inputs)
    state = initial_state(weights.params, plan.transformation)
    steps = take_steps(Streamed(plan, weights.architecture, local_mesh(1), batches), 0, state)
    for _, state, report in progress(steps, desc="fitting", total=plan.steps, unit="step"):  # noqa: B007
        report.applied.block_until_ready()
    return Weights(weights.architecture, jax.device_get(state.params))


def take_steps(
    feed: Streamed,
    first: int,
    state: TrainState,
    pauses_after: Callable[[int], bool] = lambda _: False,
) -> Generator[tuple[range, TrainState, StepReport], None, None]:
    """Dispatches the steps from `first` on, without waiting for them. A state is valid until the next one."""
    state = replicate(feed.devices, state)
    stages = [stage for stage in feed.plan.stages if stage.stop > max(stage.start, first)]
    like_state = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=leaf.sharding), state
    )
    with ThreadPoolExecutor(1) as compiler:
        for stage, following in zip_longest(stages, stages[1:]):
            if (revise := feed.plan.method.between_stages) and max(first, 1) <= stage.start:
                weights = Weights(feed.architecture, jax.device_get(state.params))
                feed.batches.shapes = revise(weights, feed.batches.shapes, feed.batches.pairs)
            remaining = range(max(stage.start, first), stage.stop)
            for steps, call in feed.calls(stage, remaining, pauses_after):
                state, report = call(state)
                del call  # It holds the stage's shapes, which must leave the device before the next come.
                # Small steps leave a core partly idle. Several hosts must compile in one order.
                if following and remaining.start + _WARM_UP in steps and jax.process_count() == 1:
                    compiler.submit(feed.compile_ahead, following, like_state)
                yield steps, state, report


def _advance(
    feed: Streamed,
    checkpoint: Checkpoint,
    folder: OutputFolder,
    measure: Measure | None,
) -> Checkpoint:
    plan, batches = feed.plan, feed.batches

    def pair_names(step: int) -> list[str]:
        return [f"{batches.shapes[x].name} and {batches.shapes[y].name}" for x, y in batches.pairs_at(step)]

    def is_due(every: int, done: int) -> bool:
        return every > 0 and (done % every == 0 or done == plan.steps)

    def pauses_after(done: int) -> bool:
        return any(is_due(each, done) for each in (plan.log_every, plan.checkpoint_every, plan.eval_every))

    started, remaining = time.perf_counter() - checkpoint.train_seconds, range(checkpoint.step, plan.steps)
    monitor = Monitor(folder.path / "logs", remaining, plan, pair_names)
    calls = take_steps(feed, checkpoint.step, checkpoint.state, pauses_after)
    with closing(monitor), closing(calls), deferred_signals() as received:
        for steps, state, report in calls:
            monitor.record(steps, report)
            done = steps.stop
            stop = _agreed_signal(received, done % plan.log_every == 0)
            saves, measures = stop or is_due(plan.checkpoint_every, done), is_due(plan.eval_every, done)
            if not (saves or measures):
                continue
            monitor.catch_up()
            seconds = time.perf_counter() - started
            turns = _turns_of(batches.shapes)
            # A copy, since a CPU's arrays share their memory with the buffers that the next step takes over.
            now = jax.tree.map(np.array, jax.device_get(state))
            checkpoint = replace(checkpoint, step=done, state=now, train_seconds=seconds, turns=turns)
            if measures and measure:
                monitor.record_evaluation(done, point := measure(_weights_of(checkpoint)))
                checkpoint = replace(checkpoint, curve=[*checkpoint.curve, {"step": done, **point}])
                started = time.perf_counter() - seconds
            if saves and is_lead():
                save_checkpoint(folder.path / CHECKPOINTS, checkpoint)
            publish(folder, checkpoint, with_weights=bool(saves))
            if stop:
                gather_from_hosts(np.zeros(1))  # No host leaves before the lead has saved.
                raise Stopped(stop, done)
    return checkpoint


def publish(folder: OutputFolder, checkpoint: Checkpoint, with_weights: bool = True) -> Weights:
    if not is_lead():
        return _weights_of(checkpoint)
    with folder.writing(keep_others=True) as scratch:
        if with_weights:
            save_weights(scratch / WEIGHTS_FILE, _weights_of(checkpoint))
        if checkpoint.curve:
            lines: list[Iterable] = [checkpoint.curve[0], *(point.values() for point in checkpoint.curve)]
            write_text(scratch / CURVE_FILE, "".join(",".join(map(str, line)) + "\n" for line in lines))
    return _weights_of(checkpoint)


def _turns_of(shapes: Sequence[Prepared]) -> dict[str, list]:
    return {str(index): shape.turn.tolist() for index, shape in enumerate(shapes) if shape.turn is not None}


def _agreed_signal(received: Callable[[], int], confer: bool) -> int:
    """Hosts must stop at the same step, so they act on a signal only at the steps where they confer."""
    if jax.process_count() == 1:
        return received()
    return int(gather_from_hosts(np.array(received())).max()) if confer else 0


def _weights_of(checkpoint: Checkpoint) -> Weights:
    provenance = {
        "config": shareable(checkpoint.config),
        "steps": checkpoint.step,
        "train_seconds": checkpoint.train_seconds,
    }
    details = {name: getattr(checkpoint, name) for name in ("method", "execution", "trained_on")}
    # Registration reflects shapes onto one side. Mirror images teach both.
    if checkpoint.config.get("data.register"):
        details["reflected_shapes"] = sum(bool(np.linalg.det(turn) < 0) for turn in checkpoint.turns.values())
    provenance |= {name: value for name, value in details.items() if value}
    if checkpoint.additions is not None:
        provenance["additions"] = checkpoint.additions
    return Weights(checkpoint.architecture, checkpoint.state.params, provenance)
