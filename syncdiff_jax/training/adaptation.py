"""Test-time adaptation: a few steps of training on the one pair that is to be matched."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from syncdiff_jax.core.losses import Objective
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

_SAMPLES_PER_EIGENPAIR = 8


@dataclass(frozen=True)
class Adaptation:
    """Adam steps without dropout. The paper's settings take 12 to 25, on all vertices.

    Attributes:
        samples: the vertices that a step draws from each mesh; 0 is all of them.
    """

    steps: int
    objective: Objective
    learning_rate: float = 1e-3
    clip_norm: float = 1.0
    seed: int = 0
    samples: int = 0

    def eigenpairs(self, most: int) -> int:
        """How many the losses use."""
        return min(most, self.samples // _SAMPLES_PER_EIGENPAIR) if self.samples else most

    def step_settings(self, architecture: Architecture, most: int, execution: Execution) -> StepSettings:
        return StepSettings(
            architecture.network(mixed_precision=self.objective.mixed_precision),
            self.objective,
            self.eigenpairs(most),
            self.clip_norm,
            execution=execution,
            pair_model=architecture.pair_module,
            training=False,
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

    X and Y are stacks of one whole shape, or of its sets of samples, which the steps take in turn.
    It is one compiled loop, and can be vmapped over keys and pairs.
    """

    def step(state: TrainState, inputs: tuple[Array, ...]) -> tuple[TrainState, Array]:
        index, step_key, learning_rate = inputs
        pair = jax.tree.map(lambda stack: stack[index % len(stack) if len(stack) > 1 else 0], (x, y))
        loss_and_gradient = jax.value_and_grad(partial(pair_loss, settings), has_aux=True)
        (loss, _), gradient = loss_and_gradient(state.params, step_key, *pair)
        return apply_gradient(state, loss, gradient, learning_rate, settings)[0], loss

    start = jax.tree.map(jnp.asarray, initial_state(params, settings.optimiser))
    count = len(learning_rates)
    state, losses = lax.scan(step, start, (jnp.arange(count), jax.random.split(key, count), learning_rates))
    return state.params, losses
