"""The one compiled train step: vmapped over pairs, and sharded over devices."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.sharding import Mesh as DeviceMesh
from jax.sharding import PartitionSpec
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from syncdiff_jax.core.losses import Objective, Terms, pair_losses
from syncdiff_jax.core.shape import Shape
from syncdiff_jax.core.soft_maps import KEEP_ENTRIES
from syncdiff_jax.encoder.diffusion_net import DiffusionNet, project_times
from syncdiff_jax.encoder.parameters import Params
from syncdiff_jax.training.augmentation import Augmentation
from syncdiff_jax.training.optimisers import descent

AXIS = "pairs"


@dataclass(frozen=True)
class StepSettings:
    """All that a step is compiled for, besides the sizes of its shapes.

    Attributes:
        k: the eigenpairs that the losses use.
        optimiser: one of `OPTIMISERS`.
    """

    network: DiffusionNet
    objective: Objective
    k: int
    clip_norm: float = 1.0
    augment: Augmentation | None = None
    optimiser: str = "adam"


class TrainState(NamedTuple):
    params: Params
    adam: optax.ScaleByAdamState
    skipped_in_a_row: Int[Array, ""]


class StepReport(NamedTuple):
    """Each pair's loss terms, and whether the update was applied."""

    terms: dict[str, Float[Array, " batch"]]
    gradient_norm: Float[Array, ""]
    applied: Bool[Array, ""]
    skipped_in_a_row: Int[Array, ""]


def initial_state(params: Params) -> TrainState:
    def zeros() -> Params:
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), params)

    zero: Any = np.zeros((), np.int32)
    return TrainState(params, optax.ScaleByAdamState(zero, zeros(), zeros()), zero.copy())


def pair_loss(
    settings: StepSettings,
    params: Params,
    key: PRNGKeyArray,
    x: Shape,
    y: Shape,
    keep_entries: int = KEEP_ENTRIES,
) -> tuple[Float[Array, ""], Terms]:
    """The weighted loss of one pair, and its terms with the total under `loss`."""

    def encode(shape: Shape, key: PRNGKeyArray) -> Array:
        if settings.augment:
            with jax.default_matmul_precision("highest"):
                shape = shape._replace(inputs=settings.augment(jax.random.fold_in(key, 1), shape.inputs))
        return jnp.asarray(settings.network.apply({"params": params}, shape, key, compact=True))

    loss_key, x_key, y_key = jax.random.split(key, 3)
    shapes, features = (
        (x.truncated(settings.k), y.truncated(settings.k)),
        (encode(x, x_key), encode(y, y_key)),
    )
    terms = pair_losses(loss_key, *shapes, *features, settings.objective, keep_entries)
    total = settings.objective.total(terms)
    return total, {**terms, "loss": total}


def apply_gradient(
    state: TrainState,
    loss: Float[Array, ""],
    gradient: Params,
    learning_rate: Float[Array, ""],
    settings: StepSettings,
) -> tuple[TrainState, Float[Array, ""]]:
    """One clipped update, and the gradient's norm. If either is not finite, only the skip count moves."""
    norm = optax.tree.norm(gradient)
    clipped, _ = optax.clip_by_global_norm(settings.clip_norm).update(gradient, optax.EmptyState())
    direction, adam = descent(settings.optimiser, state.params, clipped, state.adam)
    params = project_times(optax.tree.add_scale(state.params, -learning_rate, direction))
    updated = TrainState(params, adam, jnp.zeros_like(state.skipped_in_a_row))
    skipped = state._replace(skipped_in_a_row=state.skipped_in_a_row + 1)
    return optax.tree.where(jnp.isfinite(loss) & jnp.isfinite(norm), updated, skipped), norm


@cache
def make_train_step(
    settings: StepSettings, devices: DeviceMesh
) -> Callable[..., tuple[TrainState, StepReport]]:
    """`step(state, x, y, seed, step_index, learning_rate)`, which donates the state's buffers.

    The batch is split over `devices`. A pair's random stream depends only on the seed, the step and its
    place in the whole batch, so neither the number of devices nor a restart changes it.
    """

    def step(
        state: TrainState, x: Shape, y: Shape, seed: Array, index: Array, learning_rate: Array
    ) -> tuple[TrainState, StepReport]:
        local = len(x.weight)
        slots = lax.axis_index(AXIS) * local + jnp.arange(local)
        keys = jax.vmap(partial(jax.random.fold_in, jax.random.fold_in(jax.random.key(seed), index)))(slots)

        (loss, terms), gradient = _mean_gradient(settings, state.params, keys, x, y)
        if devices.size > 1:
            loss, gradient = lax.pmean((loss, gradient), AXIS)
            terms = lax.all_gather(terms, AXIS, tiled=True)
        state, norm = apply_gradient(state, loss, gradient, learning_rate, settings)
        return state, StepReport(terms, norm, state.skipped_in_a_row == 0, state.skipped_in_a_row)

    whole, split = PartitionSpec(), PartitionSpec(AXIS)
    specs = (whole, split, split, whole, whole, whole)
    sharded = jax.shard_map(step, mesh=devices, in_specs=specs, out_specs=whole, check_vma=False)
    return jax.jit(sharded, donate_argnums=0)


def _mean_gradient(
    settings: StepSettings, params: Params, keys: PRNGKeyArray, x: Shape, y: Shape
) -> tuple[tuple[Array, Terms], Params]:
    """The batch's mean loss, each pair's terms, and the mean gradient."""
    count = len(keys)

    def together(*batch: Any) -> Any:
        def mean_loss(params: Params) -> tuple[Array, Terms]:
            loss = partial(pair_loss, settings, params, keep_entries=KEEP_ENTRIES // len(batch[0]))
            totals, terms = map_pairs(loss, *batch)
            return totals.mean(), terms

        return jax.value_and_grad(mean_loss, has_aux=True)(params)

    def in_turn(*batch: Any) -> Any:
        # A CPU gains nothing from wider products. Together, the pairs' kernels would also be too large to
        # keep, and their activations too large for the cache.
        each = jax.value_and_grad(partial(pair_loss, settings), has_aux=True)
        (losses, terms), gradients = lax.map(lambda pair: each(params, *pair), batch)
        return (losses.mean(), terms), jax.tree.map(lambda leaf: leaf.mean(axis=0), gradients)

    return (
        together(keys, x, y)
        if count == 1
        else lax.platform_dependent(keys, x, y, cpu=in_turn, default=together)
    )


def map_pairs(function: Callable[..., Any], *batches: Any) -> Any:
    """`vmap`, but a batch of one is unwrapped, which traces faster and keeps products two-dimensional."""
    if len(jax.tree.leaves(batches)[0]) > 1:
        return jax.vmap(function)(*batches)
    return jax.tree.map(lambda leaf: leaf[None], function(*jax.tree.map(lambda leaf: leaf[0], batches)))
