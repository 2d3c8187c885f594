"""Several starts of a run, of which the one with the lowest training loss goes on.

Without labels, the first few hundred steps settle each shape's front and back, and some settle them wrongly.
"""

import logging
import time
from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np
from scipy.stats import trim_mean

from syncdiff_jax.data.batches import Batches
from syncdiff_jax.encoder.parameters import Params
from syncdiff_jax.runtime import progress
from syncdiff_jax.training.checkpoints import Checkpoint
from syncdiff_jax.training.devices import replicate
from syncdiff_jax.training.feeds import Streamed
from syncdiff_jax.training.step import TrainState, initial_state

# Of the first stage, at its end. All starts see the same pairs there, since pairs differ more than starts do.
_COMPARED_SHARE = 0.3
_OUTLYING_SHARE = 0.03

_log = logging.getLogger(__name__)


def best_start(feed: Streamed, first: Checkpoint, params_of: Callable[[int], Params]) -> Checkpoint:
    """The checkpoint after the first stage. The first start is the run that `plan.seed` gives alone."""
    plan, started = feed.plan, time.perf_counter()
    others = np.random.default_rng([plan.seed, 3]).integers(2**31, size=plan.starts - 1).tolist()
    seeds = progress([plan.seed, *others], desc="starting", unit="start")
    losses, states = zip(*(_first_stage(feed, seed, params_of(seed)) for seed in seeds), strict=True)
    best, listed = int(np.argmin(losses)), ", ".join(f"{loss:.1f}" for loss in losses)
    _log.info("the starts have the losses %s, so start %d goes on", listed, best + 1)
    seconds = time.perf_counter() - started
    return replace(first, step=plan.stages[0].stop, state=states[best], train_seconds=seconds)


def _first_stage(feed: Streamed, seed: int, params: Params) -> tuple[float, TrainState]:
    plan, batches, stage = feed.plan, feed.batches, feed.plan.stages[0]
    order = Batches(batches.shapes, batches.pairs, plan.batch_size, seed, batches.inputs)
    own = replace(feed, plan=replace(plan, seed=seed), batches=order)
    # A copy, since the steps take over their state's buffers.
    state = replicate(feed.devices, initial_state(jax.tree.map(np.array, params), plan.transformation))
    split, losses = int((1 - _COMPARED_SHARE) * stage.stop), list[float]()
    for _, call in own.calls(stage, range(split), lambda _: False):
        state, report = call(state)
        report.applied.block_until_ready()
    for steps, call in feed.calls(stage, range(split, stage.stop), lambda _: False):
        state, report = call(state)
        losses.extend(np.reshape(report.terms["loss"], (-1, plan.batch_size))[: len(steps)].ravel())
    # One ill-conditioned pair can have a thousand times the usual loss, or none that is finite.
    typical = float(trim_mean(np.nan_to_num(losses, nan=np.inf), _OUTLYING_SHARE))
    return typical, jax.tree.map(np.array, jax.device_get(state))
