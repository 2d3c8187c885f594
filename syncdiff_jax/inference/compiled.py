"""The compiled steps of inference. Each is vmapped over its batch, and sharded over a host's devices."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh as DeviceMesh
from jax.sharding import PartitionSpec
from jaxtyping import Array, Float

from syncdiff_jax.core.conversion import Conversion, PointMaps
from syncdiff_jax.core.point_maps import point_maps
from syncdiff_jax.core.shape import Shape
from syncdiff_jax.encoder.diffusion_net import DiffusionNet
from syncdiff_jax.encoder.own_model import OwnModel
from syncdiff_jax.encoder.parameters import Params
from syncdiff_jax.training.adaptation import adapt
from syncdiff_jax.training.step import AXIS, StepSettings, map_pairs


def _encode(network: DiffusionNet | OwnModel, params: Params, shape: Shape) -> Float[Array, "n d"]:
    return jnp.asarray(network.apply({"params": params}, shape, compact=True))


@cache
def make_encode_step(network: DiffusionNet | OwnModel, devices: DeviceMesh) -> Callable[..., Array]:
    """`step(params, shapes)` gives the features."""
    return _batched(partial(_encode, network), devices)


@cache
def make_match_step(
    conversion: Conversion, devices: DeviceMesh
) -> Callable[..., tuple[PointMaps, PointMaps]]:
    """`step((), x, y, features_x, features_y)` gives the maps after refinement and before it."""
    return _batched(lambda _, x, y, on_x, on_y: point_maps(x, y, on_x, on_y, conversion), devices)


@cache
def make_adapt_step(settings: StepSettings, devices: DeviceMesh) -> Callable[..., tuple[Array, Array]]:
    """`step((params, learning_rates), seeds, x, y)` gives the features of weights adapted to each pair."""

    def adapted_features(
        shared: tuple[Params, Array], seed: Array, x: Shape, y: Shape
    ) -> tuple[Array, Array]:
        params, _ = adapt(settings, shared[0], jax.random.key(seed), x, y, shared[1])
        return _encode(settings.network, params, x), _encode(settings.network, params, y)

    return _batched(adapted_features, devices)


def _batched(function: Callable[..., Any], devices: DeviceMesh) -> Callable[..., Any]:
    """Compiles `function(shared, *items)` for one `shared` and a batch of items."""

    def local(shared: Any, batches: tuple) -> Any:
        return map_pairs(partial(function, shared), *batches)

    whole, split = PartitionSpec(), PartitionSpec(AXIS)
    sharded = jax.shard_map(local, mesh=devices, in_specs=(whole, split), out_specs=split, check_vma=False)
    return jax.jit(lambda shared, *batches: sharded(shared, batches))
