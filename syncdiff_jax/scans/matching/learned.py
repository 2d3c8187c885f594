"""What `--weights`, `--fit` and `--adapt` ask for: the maps of one encoder, trained further if need be."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from syncdiff_jax.choices import FREE_WEIGHTS
from syncdiff_jax.core.conversion import Conversion, PointMaps
from syncdiff_jax.encoder.weights import Architecture, Weights, load_weights, random_weights
from syncdiff_jax.evaluation.prediction import Inference, predict
from syncdiff_jax.geometry.prepared import Prepared
from syncdiff_jax.geometry.two_level import MIRROR
from syncdiff_jax.scans.matching.options import Options
from syncdiff_jax.scans.matching.orientation import as_encoder_needs
from syncdiff_jax.scans.matching.problem import Candidate, Problem

if TYPE_CHECKING:
    from syncdiff_jax.core.losses import Objective

_FIT_STEPS, _FIT_SAMPLES, _FIT_EIGENPAIRS, _FIT_RATE = 150, 512, 64, 2e-3
_AGREEING_CHANNELS = 30
_ADAPT_STEPS = 15


def named_weights(options: Options) -> Weights | None:
    if not options.names_an_encoder or isinstance(options.weights, Weights):
        return options.weights  # type: ignore[return-value]
    if _from_scratch(options):
        return random_weights(Architecture(), options.seed)
    return load_weights(options.weights or FREE_WEIGHTS)


def learned_maps(weights: Weights, problem: Problem, guess: Candidate, options: Options) -> PointMaps:
    """The search's `guess` gives the side, and the start for fitting from random weights."""
    x, y = (
        _agreeing(problem, guess)
        if _from_scratch(options)
        else as_encoder_needs(weights, problem.x, problem.y, guess.mirrored)
    )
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
    return PointMaps(*predict(settings, weights, (x, y), [(0, 1)])[0][:2])


def _from_scratch(options: Options) -> bool:
    return options.fit and options.weights is None and not options.partial


def _agreeing(problem: Problem, guess: Candidate) -> tuple[Prepared, Prepared]:
    """With WKS's first channels replaced by X's eigenfunctions, and by their images under the guess.

    Otherwise training settles on whichever of a shape's near-symmetries it meets first.
    """
    x, y, rows = problem.x, problem.y, problem.icp(guess.framing).y.rows
    k, on_x, on_y = (
        min(_AGREEING_CHANNELS, len(rows.eigenvalues)),
        *(s.descriptors("wks").copy() for s in (x, y)),
    )
    on_x[:, :k] = x.operators.basis[:, :k]
    on_y[:, :k] = y.operators.basis[:, :k] @ (rows.dual[:, :k].T @ on_x[guess.images, :k])
    return replace(x, inputs=on_x), replace(y, inputs=on_y, turn=MIRROR if guess.mirrored else None)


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
