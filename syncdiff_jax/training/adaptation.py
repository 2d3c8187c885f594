"""Test-time adaptation: a few steps of training on the one pair that is to be matched."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from syncdiff_jax.core.losses import Objective
from syncdiff_jax.core.pair import Term
from syncdiff_jax.core.shape import Shape
from syncdiff_jax.encoder.parameters import Params
from syncdiff_jax.encoder.weights import Architecture
from syncdiff_jax.training.step import (
    Execution,
    StepSettings,
    TrainState,
    apply_gradient,
    initial_state,
    pair_loss,
)


@dataclass(frozen=True)
class Adaptation:
    """Exact Adam steps without dropout. The paper's settings take 12 to 25."""

    steps: int
    objective: Objective
    learning_rate: float = 1e-3
    clip_norm: float = 1.0
    seed: int = 0
    losses: tuple[tuple[str, Term], ...] = ()

    @property
    def needs_edges(self) -> bool:
        return self.objective.needs_edges or bool(self.losses)

    def step_settings(
        self, architecture: Architecture, k: int, execution: Execution = Execution()
    ) -> StepSettings:
        network = architecture.network(mixed_precision=self.objective.mixed_precision)
        return StepSettings(
            network, self.objective, k, self.clip_norm, losses=self.losses, execution=execution
        )


@partial(jax.jit, static_argnums=0)
def adapt(
    settings: StepSettings,
    params: Params,
    key: PRNGKeyArray,
    x: Shape,
    y: Shape,
    learning_rates: Float[Array, " steps"],
) -> tuple[Params, Float[Array, " steps"]]:
    """The parameters after one step of a fresh Adam for each rate, and the loss before each step.

    It is one compiled loop, and can be vmapped over keys and pairs.
    """

    def step(state: TrainState, inputs: tuple[Array, Array]) -> tuple[TrainState, Array]:
        step_key, learning_rate = inputs
        loss_and_gradient = jax.value_and_grad(partial(pair_loss, settings), has_aux=True)
        (loss, _), gradient = loss_and_gradient(state.params, step_key, x, y)
        return apply_gradient(state, loss, gradient, learning_rate, settings)[0], loss

    start = jax.tree.map(jnp.asarray, initial_state(params, settings.optimiser))
    state, losses = lax.scan(step, start, (jax.random.split(key, len(learning_rates)), learning_rates))
    return state.params, losses
