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

from syncdiff_jax.core.linalg import fast_products
from syncdiff_jax.core.losses import Objective, Scalar, pair_losses
from syncdiff_jax.core.shape import Shape
from syncdiff_jax.core.soft_maps import KEEP_ENTRIES
from syncdiff_jax.encoder.diffusion_net import DiffusionNet, project_times, without_inputs
from syncdiff_jax.encoder.own_model import OwnModel, PairModel
from syncdiff_jax.encoder.parameters import PAIR_MODEL, Params
from syncdiff_jax.training.augmentation import Augmentation
from syncdiff_jax.training.optimisers import OPTIMISERS, Optimiser

AXIS = "pairs"
Terms = dict[str, Scalar]


@dataclass(frozen=True)
class Execution:
    """How a step runs. Apart from rounding, it does not change the result.

    Attributes:
        batching: `vmap` takes a device's pairs together, and `scan` in turn.
        batched_solve, keep_entries: see `Pair`. The first runs an accelerator's solve on a CPU, to check it.
        tf32: let a GPU multiply in TensorFloat-32, but for the solve and the eigenbasis.
    """

    batching: str = "vmap"
    batched_solve: bool = False
    keep_entries: int = KEEP_ENTRIES
    tf32: bool = False


@dataclass(frozen=True)
class StepSettings:
    """All that a step is compiled for, besides the sizes of its shapes.

    Attributes:
        k: the eigenpairs that the losses use.
        training: whether the models get a key for their dropout.
        ignored: input channels whose weights in DiffusionNet are held at zero.
    """

    network: DiffusionNet | OwnModel
    objective: Objective
    k: int
    clip_norm: float = 1.0
    augment: Augmentation | None = None
    optimiser: Optimiser = OPTIMISERS["adam"]
    execution: Execution = Execution()
    pair_model: PairModel | None = None
    training: bool = True
    ignored: range = range(0)


class TrainState(NamedTuple):
    params: Params
    opt_state: optax.OptState
    skipped_in_a_row: Int[Array, ""]


class StepReport(NamedTuple):
    """Each pair's loss terms, and whether the update was applied."""

    terms: dict[str, Float[Array, " batch"]]
    gradient_norm: Float[Array, ""]
    applied: Bool[Array, ""]
    skipped_in_a_row: Int[Array, ""]


def initial_state(params: Params, optimiser: Optimiser = OPTIMISERS["adam"]) -> TrainState:
    zero: Any = np.zeros((), np.int32)
    return TrainState(params, jax.jit(optimiser.init)(params), zero)


def pair_loss(
    settings: StepSettings, params: Params, key: PRNGKeyArray, x: Shape, y: Shape
) -> tuple[Scalar, Terms]:
    """The weighted loss of one pair, and its terms with the total under `loss`."""

    def encode(shape: Shape, key: PRNGKeyArray) -> Array:
        if settings.augment:
            with jax.default_matmul_precision("highest"):
                shape = shape._replace(inputs=settings.augment(jax.random.fold_in(key, 1), shape.inputs))
        # The basis of compact features changes with the weights, so no layer may read them.
        dropout, compact = key if settings.training else None, not settings.pair_model
        return jnp.asarray(settings.network.apply({"params": params}, shape, dropout, compact=compact))

    loss_key, x_key, y_key = jax.random.split(key, 3)
    features = encode(x, x_key), encode(y, y_key)
    if settings.pair_model:
        dropout = jax.random.fold_in(x_key, 2**16) if settings.training else None
        features = settings.pair_model.apply(params.get(PAIR_MODEL, {}), x, y, features, dropout)
    x, y, how = x.truncated(settings.k), y.truncated(settings.k), settings.execution
    terms = pair_losses(loss_key, x, y, *features, settings.objective, how.keep_entries, how.batched_solve)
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
    if settings.ignored:
        gradient = without_inputs(gradient, settings.ignored)
    norm = optax.tree.norm(gradient)
    clipped, _ = optax.clip_by_global_norm(settings.clip_norm).update(gradient, optax.EmptyState())
    with jax.default_matmul_precision("highest"):
        updates, opt_state = settings.optimiser.update(clipped, state.opt_state, state.params, value=loss)
    params = project_times(optax.tree.add_scale(state.params, learning_rate, updates))
    if settings.ignored:
        params = without_inputs(params, settings.ignored)
    updated = TrainState(params, opt_state, jnp.zeros_like(state.skipped_in_a_row))
    skipped = state._replace(skipped_in_a_row=state.skipped_in_a_row + 1)
    return optax.tree.where(jnp.isfinite(loss) & jnp.isfinite(norm), updated, skipped), norm


def train_step(
    settings: StepSettings,
    devices: int,
    state: TrainState,
    x: Shape,
    y: Shape,
    seed: Array,
    index: Array,
    learning_rate: Array,
) -> tuple[TrainState, StepReport]:
    """One update, from one device's share of the batch.

    A pair's random stream depends only on the seed, the step and its place in the whole batch, so neither
    the number of devices nor a restart changes it.
    """
    local = len(x.weight)
    slots = lax.axis_index(AXIS) * local + jnp.arange(local)
    keys = jax.vmap(partial(jax.random.fold_in, jax.random.fold_in(jax.random.key(seed), index)))(slots)

    (loss, terms), gradient = _mean_gradient(settings, state.params, keys, x, y)
    if devices > 1:
        loss, gradient = lax.pmean((loss, gradient), AXIS)
        terms = lax.all_gather(terms, AXIS, tiled=True)
    state, norm = apply_gradient(state, loss, gradient, learning_rate, settings)
    return state, StepReport(terms, norm, state.skipped_in_a_row == 0, state.skipped_in_a_row)


@cache
def make_train_step(
    settings: StepSettings, devices: DeviceMesh
) -> Callable[..., tuple[TrainState, StepReport]]:
    """`step(state, x, y, seed, index, learning_rate)`. It splits the batch, and donates the state."""
    whole, split = PartitionSpec(), PartitionSpec(AXIS)
    step, specs = partial(train_step, settings, devices.size), (whole, split, split, whole, whole, whole)
    sharded = jax.shard_map(step, mesh=devices, in_specs=specs, out_specs=whole, check_vma=False)
    return jax.jit(sharded, donate_argnums=0)


def _mean_gradient(
    settings: StepSettings, params: Params, keys: PRNGKeyArray, x: Shape, y: Shape
) -> tuple[tuple[Array, Terms], Params]:
    """The batch's mean loss, each pair's terms, and the mean gradient."""
    each = jax.value_and_grad(partial(pair_loss, settings), has_aux=True)
    with fast_products(settings.execution.tf32):
        if settings.execution.batching == "vmap" or len(keys) == 1:
            # With shared weights, vmap folds the batch into the vertices, and transposes every activation.
            copies = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(keys), *leaf.shape)), params)
            (losses, terms), gradients = map_pairs(each, copies, keys, x, y)
        else:
            (losses, terms), gradients = lax.map(lambda pair: each(params, *pair), (keys, x, y))
    return (losses.mean(), terms), jax.tree.map(lambda leaf: sum(leaf) / len(leaf), gradients)


def map_pairs(function: Callable[..., Any], *batches: Any) -> Any:
    """`vmap`, but a batch of one is unwrapped, which traces faster and keeps products two-dimensional."""
    if len(jax.tree.leaves(batches)[0]) > 1:
        return jax.vmap(function)(*batches)
    return jax.tree.map(lambda leaf: leaf[None], function(*jax.tree.map(lambda leaf: leaf[0], batches)))
