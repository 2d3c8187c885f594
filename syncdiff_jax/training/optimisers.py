"""The direction of an update. Every optimiser keeps Adam's state and no other."""

from typing import Any

import jax
import optax

from syncdiff_jax.encoder.parameters import Params, flatten, unflatten

OPTIMISERS = ("adam", "muon", "quick_muon")
# At a learning rate of 0.002, a diffusion time changes by up to a tenth of itself in a step.
_TIME_RATE = 50


def descent(
    optimiser: str, params: Params, gradient: Params, before: optax.ScaleByAdamState
) -> tuple[Params, Any]:
    """What to take from the parameters at a learning rate of one, and the next state."""
    direction, after = optax.scale_by_adam().update(gradient, before)
    steps = flatten(direction)
    if optimiser == "muon":
        steps |= _orthogonalised(gradient, before)
    if optimiser == "quick_muon":
        # Five rounds are two fifths of a small step. After this preconditioning, three do as well.
        steps |= _orthogonalised(gradient, before, ns_steps=3, preconditioning="aol")
        # The times span orders of magnitude, so one absolute step is too long for some and short for others.
        times = {name: leaf for name, leaf in flatten(params).items() if name.endswith("time")}
        steps |= {name: _TIME_RATE * leaf * steps[name] for name, leaf in times.items()}
    return unflatten(steps), after


def _orthogonalised(gradient: Params, before: optax.ScaleByAdamState, **options: Any) -> dict[str, Any]:
    """Muon's step for each matrix, from Adam's first moment."""
    moments = flatten(before.mu)
    matrices = {name: leaf for name, leaf in flatten(gradient).items() if leaf.ndim == 2}
    axes = dict.fromkeys(matrices, optax.contrib.MuonDimensionNumbers())
    muon = optax.contrib.scale_by_muon(beta=0.9, weight_dimension_numbers=axes, **options)
    state = muon.init(matrices)._replace(count=before.count, mu={name: moments[name] for name in matrices})
    with jax.default_matmul_precision("highest"):
        steps = muon.update(matrices, state)[0]
    # Scaled to a root mean square of about Adam's, so that one learning rate suits both.
    return {name: 0.4 * max(leaf.shape) ** 0.5 * leaf for name, leaf in steps.items()}
