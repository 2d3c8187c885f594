"""The step of `configs/topkids.py` beside URSSM's own modules, from the same weights and pairs."""

from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import torch
from baselines.torch_steps import TorchShape
from baselines.urssm_modules import UrssmStep

from syncdiff_jax import load_config, load_dataset, load_mesh
from syncdiff_jax.core.smoothness import random_functions
from syncdiff_jax.data.padding import build_shape, stacked, tile_up
from syncdiff_jax.encoder.weights import random_weights
from syncdiff_jax.geometry.descriptors import descriptors
from syncdiff_jax.geometry.operators import compute_operators
from syncdiff_jax.geometry.surface import clean_surface
from syncdiff_jax.training.config.resolve import architecture_of, plan_of
from syncdiff_jax.training.devices import local_mesh, replicate
from syncdiff_jax.training.step import Execution, initial_state, make_train_step

_STEPS, _MESHES = 100, 6
# About ten roundings of a float32.
_NUDGE = 1e-6


def loss_curves(data: str, checkout: Path, vertices: int) -> tuple[list[float], ...]:
    """Ours, theirs, and ours from nudged weights, which shows how far rounding alone moves a curve.

    All have URSSM's gradient form and our random functions, and none has dropout.
    """
    config = load_config("topkids", {"model.gradient_form": "urssm"})
    plan, weights = plan_of(config), random_weights(architecture_of(config), 0)
    paths = load_dataset("topkids", data, "train").paths[:_MESHES]
    meshes = [compute_operators(clean_surface(load_mesh(path), str(path), vertices).mesh) for path in paths]
    size, devices = tile_up(max(len(each.mass) for each in meshes), 16), local_mesh(1)
    shapes = [build_shape(each, descriptors(each, "wks"), size=size) for each in meshes]
    settings = plan.step_settings(replace(plan.stages[0], dropout=0.0), weights.architecture, Execution())
    step, rng = make_train_step(settings, devices), np.random.default_rng(1)
    nudged = jax.tree.map(lambda leaf: rng.normal(leaf, _NUDGE * abs(leaf)).astype("f4"), weights.params)
    states = [replicate(devices, initial_state(params)) for params in (weights.params, nudged)]
    reference, tensors = UrssmStep(checkout, weights, meshes[:2]), [TorchShape(each) for each in meshes]
    ours, theirs = ([], []), []
    for index, (x, y) in enumerate(np.random.default_rng(0).integers(_MESHES, size=(_STEPS, 2))):
        scalars = np.int32(0), np.int32(index), np.float32(plan.stages[0].learning_rate_at(index))
        for run, curve in enumerate(ours):
            states[run], report = step(states[run], stacked([shapes[x]]), stacked([shapes[y]]), *scalars)
            curve.append(float(report.terms["loss"][0]))
        key = jax.random.split(jax.random.fold_in(jax.random.fold_in(jax.random.key(0), index), 0), 3)[0]
        drawn = random_functions(key, shapes[x], config.loss.functions, config.loss.max_time)
        signal, times = (torch.tensor(np.array(each)) for each in drawn)
        reference.x, reference.y = tensors[x], tensors[y]
        loss = reference.loss(signal[: len(meshes[x].mass)], times, training=False)
        reference.update(loss)
        theirs.append(loss.item())
    return ours[0], theirs, ours[1]
