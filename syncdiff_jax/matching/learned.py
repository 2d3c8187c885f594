"""What `--weights`, `--fit` and `--adapt` ask for: the maps of one encoder, trained further if need be."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from syncdiff_jax.core.conversion import Conversion
from syncdiff_jax.encoder.weights import Architecture, Weights, load_weights, random_weights
from syncdiff_jax.geometry.descriptors import VECTOR_CHANNELS
from syncdiff_jax.geometry.prepared import Prepared
from syncdiff_jax.inference.host_maps import Maps
from syncdiff_jax.inference.orientation import oriented
from syncdiff_jax.inference.prediction import Inference, predict
from syncdiff_jax.matching.first_guess import agreeing_inputs
from syncdiff_jax.matching.options import Options

if TYPE_CHECKING:
    from syncdiff_jax.core.losses import Objective

_FIT_STEPS, _FIT_SAMPLES, _FIT_EIGENPAIRS, _FIT_RATE = 150, 512, 64, 2e-3
_ADAPT_STEPS = 15


def initial_weights(options: Options) -> Weights:
    if isinstance(options.weights, Weights):
        return options.weights
    if _from_scratch(options):
        return random_weights(Architecture(), options.seed)
    return load_weights(options.weights or ("partial" if options.partial else "humans"))


def learned_maps(weights: Weights, x: Prepared, y: Prepared, options: Options) -> Maps:
    if _from_scratch(options):
        on_x, on_y = agreeing_inputs(x.operators, y.operators)
        x, y = replace(x, inputs=on_x), replace(y, inputs=on_y)
    elif weights.architecture.inputs in VECTOR_CHANNELS:
        x, y = oriented(weights, x, y, turn_x=True, is_part=options.partial)
    if options.fit:
        weights = _fitted(weights, x, y, options)
    # A part has no match for most of the whole, so there the two maps cannot refine each other.
    method, refine = ("spectral", "none") if options.partial else ("nearest", "diffusion")
    settings = Inference(Conversion(method, options.refine or refine))
    if options.adapt:
        from syncdiff_jax.training.adaptation import Adaptation

        settings = replace(
            settings, adaptation=Adaptation(_ADAPT_STEPS, _objective(options), seed=options.seed)
        )
    return Maps(*predict(settings, weights, (x, y), [(0, 1)])[0][:2])


def _from_scratch(options: Options) -> bool:
    return options.fit and options.weights is None and not options.partial


def _fitted(weights: Weights, x: Prepared, y: Prepared, options: Options) -> Weights:
    from syncdiff_jax.training.loop import fit_pairs
    from syncdiff_jax.training.plan import Plan, Stage

    stage = Stage(0, _FIT_STEPS, _FIT_SAMPLES, min(_FIT_EIGENPAIRS, x.eigenpairs), _FIT_RATE, _FIT_RATE / 10)
    plan = Plan((stage,), _objective(options), options.seed, optimiser="muon")
    return fit_pairs(plan, weights, (x, y), np.array([(0, 1)] if options.partial else [(0, 1), (1, 0)]))


def _objective(options: Options) -> "Objective":
    """That of the quick recipes."""
    from syncdiff_jax.core.losses import Objective

    return Objective(diffusion=1.0 if options.partial else 20.0, max_time=2e-3, partial=options.partial)
