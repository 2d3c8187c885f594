"""Training data that stays on the device."""

from contextlib import closing

import jax
import numpy as np
import pytest

from syncdiff_jax import Objective
from syncdiff_jax.data.batches import Batches
from syncdiff_jax.encoder.weights import random_weights
from syncdiff_jax.training import feeds
from syncdiff_jax.training.devices import local_mesh
from syncdiff_jax.training.loop import take_steps
from syncdiff_jax.training.plan import Plan, Stage
from syncdiff_jax.training.step import initial_state
from tests.support import TINY, K, assert_trees_close, operators, prepared

pytestmark = pytest.mark.thorough

STAGES = (
    Stage(0, 24, 64, 8, 1e-3, 1e-4, jitter=0.05),
    Stage(24, 27, 0, K, 1e-3, 1e-4, jitter=0.05, loss={"dirichlet": 1.0}),
)


def feed_of(on_device):
    # X is always smaller than Y, so a whole X is cut from the shapes' common size.
    shapes = [prepared(operators(*each).mesh) for each in ((0,), (1,), (1, 540))]
    plan = Plan(STAGES, Objective(functions=8), 3, 2, batching="vmap", on_device=on_device)
    return feeds.choose_feed(
        plan, TINY, local_mesh(1), Batches(shapes, np.array([(0, 2), (1, 2)]), 2, 3, "wks")
    )


def start():
    return initial_state(random_weights(TINY, 0).params)


def run(feed, first, state, pauses_after=lambda done: False):
    """Each step's losses, and the state after each call."""
    losses, states = [], {}
    for steps, after, report in take_steps(feed, first, state, pauses_after):
        losses += np.reshape(report.terms["loss"], (-1, 2)).tolist()[: len(steps)]
        states[steps.stop] = jax.tree.map(np.array, after)
    return np.array(losses), states


def test_it_gives_the_losses_of_streaming_and_resumes_bit_for_bit():
    losses, states = run(feed_of(True), 0, start(), lambda done: done == 13)
    assert list(states) == [10, 13, 23, 24, 25, 26, 27]
    # Training amplifies rounding, so each stage is compared from one state.
    np.testing.assert_allclose(losses[:12], run(feed_of(False), 0, start())[0][:12], rtol=1e-3)
    np.testing.assert_allclose(losses[24], run(feed_of(False), 24, states[24])[0][0], rtol=1e-3)
    assert_trees_close(run(feed_of(True), 10, states[10])[1][27], states[27], 0)


@pytest.mark.parametrize("first", [0, 24])
def test_a_step_uploads_nothing_but_indices_and_scalars(first, monkeypatch):
    uploads, replicate = [], feeds.replicate

    def counted(devices, tree):
        uploads.extend(jax.tree.leaves(tree))
        with jax.transfer_guard("allow"):
            return replicate(devices, tree)

    monkeypatch.setattr(feeds, "replicate", counted)
    with closing(take_steps(feed_of(True), first, start())) as calls:
        next(calls)
        with jax.transfer_guard("disallow_explicit"):
            steps, _, report = next(calls)
    assert report.applied[: len(steps)].all()
    # For each step of two calls: four indices and a learning rate. For each call: four more numbers.
    assert sum(np.size(leaf) for leaf in uploads) == 2 * (5 * len(steps) + 4)


def test_the_guard_does_stop_a_streamed_step():
    with closing(take_steps(feed_of(False), 0, start())) as calls:
        next(calls)
        with jax.transfer_guard("disallow_explicit"), pytest.raises(Exception, match="Disallowed"):
            next(calls)


def test_a_set_that_does_not_fit_streams_and_says_so(monkeypatch, caplog):
    monkeypatch.setattr(feeds, "device_memory", lambda devices: 10**6)
    assert feeds.announce(feed_of(True))["data.on_device"] is False
    assert "data.on_device has no effect" in caplog.text


def test_hosts_agree_on_one_program_whatever_their_memory(monkeypatch):
    def with_a_small_host(own):
        return np.stack([own, 2**10])

    monkeypatch.setattr(feeds, "gather_from_hosts", with_a_small_host)
    execution = feed_of(False).settings(STAGES[1]).execution
    assert execution.keep_entries == 2**10
