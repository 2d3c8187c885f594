"""The vmapped gradient and the batched solve, executed. A deadlock ends in a child's time-out."""

import os
import sys
from dataclasses import replace
from functools import partial

import jax
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree

from syncdiff_jax import Objective, stack_shapes
from syncdiff_jax.encoder.weights import random_weights
from syncdiff_jax.runtime import tune_process
from syncdiff_jax.training.devices import execution_on, local_mesh
from syncdiff_jax.training.optimisers import storable
from syncdiff_jax.training.step import StepSettings, initial_state, make_train_step, pair_loss
from tests.support import ROOT, TINY, finish, operators, shape_of, start

pytestmark = pytest.mark.thorough

# With this many eigenpairs, LAPACK's batches are large enough to be spread over XLA's threads.
K, PAIRS = 64, [(0, 1), (2, 0)] * 4
# Its state after one step is the gradient.
SETTINGS = StepSettings(TINY.network(0.5), Objective(functions=8), K, 1e9, optimiser=storable(optax.trace(0)))


def shapes():
    return [shape_of(operators(seed, k=K)) for seed in range(3)]


def one_step(batching, batched_solve):
    devices, params, meshes = local_mesh(), random_weights(TINY, 0).params, shapes()
    execution = replace(execution_on(devices, len(PAIRS), batching), batched_solve=batched_solve)
    x, y = (stack_shapes([meshes[index] for index in side]) for side in zip(*PAIRS, strict=True))
    step = make_train_step(replace(SETTINGS, execution=execution), devices)
    state, report = step(initial_state(params, SETTINGS.optimiser), x, y, *np.int32([0, 5]), np.float32(0))
    return np.r_[report.terms["loss"], ravel_pytree(state.opt_state)[0]]


def assert_alike(found, expected):
    count = len(PAIRS)
    np.testing.assert_allclose(found[:count], expected[:count], rtol=1e-4)
    assert np.linalg.norm(found[count:] - expected[count:]) < 1e-3 * np.linalg.norm(expected[count:])


@pytest.fixture(scope="module")
def single_pairs():
    """Each pair's loss without padding, and their mean gradient."""
    alone, meshes = jax.jit(jax.value_and_grad(partial(pair_loss, SETTINGS), has_aux=True)), shapes()
    key, params, losses, gradients = (
        jax.random.fold_in(jax.random.key(0), 5),
        random_weights(TINY, 0).params,
        [],
        [],
    )
    for slot, (x, y) in enumerate(PAIRS):
        (loss, _), gradient = alone(params, jax.random.fold_in(key, slot), meshes[x], meshes[y])
        losses.append(loss)
        gradients.append(ravel_pytree(gradient)[0])
    return np.r_[losses, np.mean(gradients, axis=0)]


def test_scan_gives_the_losses_and_gradient_of_the_single_pairs(single_pairs):
    assert_alike(one_step("scan", False), single_pairs)


@pytest.mark.skipif(sys.platform != "linux", reason="sets the CPU affinity")
@pytest.mark.parametrize(
    ("devices", "batched_solve", "threads"),
    # Each device's batched solve waits in a thread of XLA's, so four need more than two cores' threads.
    [(1, True, {}), (4, False, {}), (4, True, {"NPROC": 8})],
    ids=str,
)
def test_so_does_vmap_on_two_cores(single_pairs, tmp_path, devices, batched_solve, threads):
    command = [sys.executable, __file__, str(batched_solve), tmp_path / "found.npy"]
    finish(start(command, JAX_NUM_CPU_DEVICES=devices, PYTHONPATH=ROOT, **threads))
    assert_alike(np.load(tmp_path / "found.npy"), single_pairs)


if __name__ == "__main__":
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    tune_process()
    np.save(sys.argv[2], one_step("vmap", sys.argv[1] == "True"))
