import re
from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pytest

from syncdiff_jax import Conversion, Objective, load_config, stack_shapes, stage
from syncdiff_jax.core.nearest_rows import Search
from syncdiff_jax.data.batches import Batches, Request
from syncdiff_jax.data.padding import padded_pair_sizes
from syncdiff_jax.data.preparing import Preparation, prepare_entries
from syncdiff_jax.data.splits import find_split
from syncdiff_jax.encoder.weights import random_weights
from syncdiff_jax.evaluation.compiled import Matcher, make_adapt_step, make_encode_step, make_match_step
from syncdiff_jax.geometry.descriptors import INPUT_CHANNELS, descriptors
from syncdiff_jax.geometry.memory import Memory
from syncdiff_jax.geometry.sampling import rows_of, sample_vertices
from syncdiff_jax.training.adaptation import adapt
from syncdiff_jax.training.augmentation import Augmentation
from syncdiff_jax.training.config.resolve import plan_of
from syncdiff_jax.training.devices import local_mesh
from syncdiff_jax.training.optimisers import OPTIMISERS
from syncdiff_jax.training.resident import Bank, Draw, make_resident_steps
from syncdiff_jax.training.step import (
    Execution,
    StepSettings,
    apply_gradient,
    initial_state,
    make_train_step,
)
from tests.support import TINY, K, assert_trees_close, operators, shape_of

SETTINGS = StepSettings(TINY.network(0.5), Objective(functions=8), K)
SCALARS = np.int32(0), np.int32(5), np.float32(1e-3)


def batch(*seeds):
    return stack_shapes([shape_of(operators(seed), 384) for seed in seeds])


def start_state():
    return initial_state(random_weights(TINY, 0).params)


def test_a_non_finite_pair_leaves_the_weights_and_the_optimiser_alone():
    step, x = make_train_step(SETTINGS, local_mesh(1)), batch(0, 2)
    x.inputs[1, 7, 0] = np.nan
    state, report = step(start_state(), x, batch(1, 0), *SCALARS)
    assert_trees_close(state[:2], start_state()[:2], 0)
    assert (report.applied, report.skipped_in_a_row) == (False, 1)
    assert np.isfinite(report.terms["loss"]).tolist() == [True, False]
    assert step(state, batch(0, 2), batch(1, 0), *SCALARS)[1].skipped_in_a_row == 0


@pytest.mark.parametrize("optimiser", ["adam", "muon"])
@pytest.mark.thorough
def test_adaptation_lowers_each_pairs_own_loss_under_vmap(optimiser):
    settings = StepSettings(
        TINY.network(), Objective(functions=8, dirichlet=5.0), K, optimiser=OPTIMISERS[optimiser]
    )
    run = partial(
        adapt, settings, start_state().params, jax.random.key(0), learning_rates=np.full(12, 3e-3, "f4")
    )
    _, losses = jax.vmap(run)(*jax.tree.map(lambda leaf: leaf[:, None], (batch(0, 2), batch(1, 0))))
    assert np.all(losses[:, -1] < 0.9 * losses[:, 0])
    assert_trees_close(run(batch(2), batch(0))[1][:3], losses[1, :3], 1e-2)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.thorough
def test_every_step_lowers_for_accelerators_in_float32_without_host_callbacks(platform):
    devices, x, state = local_mesh(1), batch(0, 1), start_state()
    item = shape_of(operators(0), 384), np.arange(384, dtype="i4")
    encode = make_encode_step(TINY.network(), devices)
    encoded = jax.eval_shape(encode, state.params, [item])[0]
    bank = Bank(x, np.zeros((3, 2, 2, K), "f4"))
    draw = Draw(np.zeros((3, 2, 2), "i4"), np.ones(3, "f4"), *np.zeros(4, "i4"))
    mixed = replace(
        SETTINGS,
        network=TINY.network(0.5, True),
        objective=Objective(mixed_precision=True),
        optimiser=OPTIMISERS["muon"],
    )
    calls = [
        (make_train_step(SETTINGS, devices), (state, x, x, *SCALARS)),
        (make_train_step(mixed, devices), (initial_state(state.params, mixed.optimiser), x, x, *SCALARS)),
        (encode, (state.params, [item] * 2)),
        (
            make_match_step(Matcher(Conversion(refine="diffusion"), Search()), devices),
            ((), [(encoded, encoded)] * 2),
        ),
        (
            make_adapt_step(SETTINGS, devices),
            ((state.params, np.ones(2, "f4")), [(np.int32(0), None, item, item)] * 2),
        ),
        (make_resident_steps(SETTINGS, devices, "wks", (384, 384)), (state, bank, draw)),
    ]
    for step, arguments in calls:
        exported = jax.export.export(step, platforms=[platform])(*arguments)
        program = exported.mlir_module()
        assert exported.platforms == (platform,)
        products = re.findall(r"stablehlo.dot_general.*", program)
        coarse = [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line]
        assert products and all("bf16" in line for line in coarse)
        assert bool(coarse) == (step is calls[1][0])
        assert "@lapack" not in program
        assert "python_cpu_callback" not in program and "python_gpu_callback" not in program


def test_tf32_leaves_the_solve_and_the_eigenbasis_exact():
    step = make_train_step(replace(SETTINGS, execution=Execution(tf32=True)), local_mesh(1))
    program = jax.export.export(step, platforms=["cuda"])(
        start_state(), batch(0), batch(1), *SCALARS
    ).mlir_module()
    fast = [line for line in re.findall(r"stablehlo.dot_general.*", program) if "HIGHEST" not in line]
    assert any("384x384x" in line for line in fast) and any("16x16x" in line for line in fast)
    assert not any(re.search(rf"[<x]{K}x", line) for line in fast if "384x384x" not in line)


def test_any_sizes_fall_into_at_most_four_compilations():
    rng = np.random.default_rng(0)
    sizes, pairs = rng.integers(1000, 12_000, 200), rng.integers(200, size=(2000, 2))
    as_x, as_y = padded_pair_sizes(sizes, pairs)
    assert 1 < len(set(zip(as_x[pairs[:, 0]], as_y[pairs[:, 1]], strict=True))) <= 4
    assert np.all(as_x >= sizes) and np.all(as_y >= sizes) and np.all(as_x % 16 == 0)


def test_augmentation_turns_about_y_and_stretches_a_little():
    ends = np.array([[0, 1, 0], [1, 0, 0]], "f4")
    moved = np.asarray(
        jax.vmap(partial(Augmentation("xyz", (0.0, 90.0, 0.0)), values=ends))(
            jax.random.split(jax.random.key(0), 200)
        )
    )
    assert np.abs(moved[:, 0] - ends[0]).max() < 0.16
    assert moved[:, 1, 0].min() > -0.06
    assert np.ptp(moved[:, 1, 2]) > 1.8


def test_normals_turn_with_the_positions_and_wks_stays():
    inputs = descriptors(operators(0), "xyzn_wks")
    moved = np.asarray(Augmentation("xyzn_wks", (180.0, 180.0, 180.0))(jax.random.key(0), inputs))
    rotation = np.linalg.lstsq(inputs[:, 3:6], moved[:, 3:6])[0]
    np.testing.assert_allclose(rotation @ rotation.T, np.eye(3), atol=1e-4)
    assert np.linalg.det(rotation) > 0 and abs(np.diag(rotation)).max() < 0.99
    np.testing.assert_allclose(moved[:, :3], inputs[:, :3] @ rotation, rtol=0.11, atol=0.06)
    np.testing.assert_array_equal(moved[:, 6:], inputs[:, 6:])


def test_jitter_changes_wks_alone_and_is_the_same_on_every_host(small_figures):
    split = find_split("folder", str(small_figures), "train")
    load = partial(
        Batches(prepare_entries(split.entries, Preparation(K), Memory(1)), split.pairs, 2, 0, "wks").load, 3
    )
    plain, jittered, share = (
        load(slots, Request(64, K, jitter=jitter))[0]
        for slots, jitter in ((slice(2), 0), (slice(2), 0.1), (slice(1, 2), 0.1))
    )
    assert 0.005 < np.linalg.norm(jittered.inputs - plain.inputs) / np.linalg.norm(plain.inputs) < 0.3
    assert_trees_close(jittered._replace(inputs=plain.inputs), plain, 0)
    np.testing.assert_array_equal(share.inputs[0], jittered.inputs[1])


def test_quick_muon_moves_each_diffusion_time_by_a_share_of_itself():
    params = random_weights(TINY, 0, spread_times=True).params
    gradient = jax.tree.map(
        lambda leaf: np.random.default_rng(0).normal(size=leaf.shape).astype("f4"), params
    )
    settings = replace(SETTINGS, optimiser=OPTIMISERS["quick_muon"])
    state, _ = apply_gradient(
        initial_state(params, settings.optimiser), np.float32(1), gradient, np.float32(1e-3), settings
    )
    before, after = params["block_0"], state.params["block_0"]
    assert before["time"].max() > 500 * before["time"].min()
    np.testing.assert_allclose(
        after["time"] / before["time"], 1 - 0.05 * np.sign(gradient["block_0"]["time"]), rtol=1e-4
    )
    spectrum = np.linalg.svdvals(after["mlp_0"]["kernel"] - before["mlp_0"]["kernel"])
    assert spectrum.max() < 1.8 * spectrum.min()


def test_decayed_muon_shrinks_the_matrices_alone():
    params, optimiser = random_weights(TINY, 0, spread_times=True).params, OPTIMISERS["decayed_muon"]
    updates, _ = jax.jit(optimiser.update)(
        jax.tree.map(np.zeros_like, params), optimiser.init(params), params
    )
    assert_trees_close(updates, jax.tree.map(lambda leaf: -0.1 * leaf * (leaf.ndim == 2), params), 1e-6)


@pytest.mark.parametrize("kind", INPUT_CHANNELS)
def test_inputs_on_samples_are_those_of_the_whole_mesh(kind):
    whole = operators(0)
    rows = rows_of(whole, K, sample_vertices(whole, len(whole.mass) // 2, K, seed=0))
    wanted = descriptors(whole, kind)[rows.indices]
    error = np.linalg.norm(descriptors(whole, kind, rows=rows) - wanted) / np.linalg.norm(wanted)
    assert error < (0.05 if "wks" in kind else 1e-6)


@pytest.mark.parametrize("kind", ["wks", "xyzn_wks"])
def test_ignored_energies_reach_no_feature_until_a_stage_lets_them(kind):
    weights = random_weights(replace(TINY, inputs=kind), 0)
    config = load_config("faust", {"train.stages": (stage(1, ignored_energies=48), stage(1))})
    shape = shape_of(operators(0), 384)._replace(inputs=np.ones((384, INPUT_CHANNELS[kind]), "f4"))
    plan, state, heeded = plan_of(config), initial_state(weights.params), []
    for each in plan.stages:
        settings = plan.step_settings(each, weights.architecture, Execution())
        gradient = jax.tree.map(np.ones_like, state.params)
        state, _ = jax.jit(partial(apply_gradient, settings=settings))(state, 1.0, gradient, 1e-2)
        encode = jax.jit(partial(weights.architecture.network().apply, {"params": state.params}))
        channels = np.eye(INPUT_CHANNELS[kind], dtype="f4")[[-128, -81, -80, 0]]
        changed = [encode(shape._replace(inputs=shape.inputs + channel[None])) for channel in channels]
        heeded.append([bool((features != encode(shape)).any()) for features in changed])
    assert heeded == [[False, False, True, kind != "wks"], [True] * 4]
