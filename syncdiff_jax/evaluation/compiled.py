"""The compiled steps of inference. Each is vmapped over its batch, and sharded over a host's devices."""

from collections.abc import Callable
from functools import cache, partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh as DeviceMesh
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Float, Int

from syncdiff_jax.core.conversion import Conversion, PointMaps
from syncdiff_jax.core.linalg import fast_products
from syncdiff_jax.core.nearest_rows import Search
from syncdiff_jax.core.point_maps import point_maps
from syncdiff_jax.core.shape import Shape
from syncdiff_jax.encoder.diffusion_net import DiffusionNet
from syncdiff_jax.encoder.own_model import OwnModel
from syncdiff_jax.encoder.parameters import Params
from syncdiff_jax.training.adaptation import adapt
from syncdiff_jax.training.step import AXIS, StepSettings, map_pairs

Network = DiffusionNet | OwnModel


class Encoded(NamedTuple):
    """All that matching reads of a shape. Row i is the shape's row `order[i]`."""

    shape: Shape
    features: Float[Array, "n d"]
    order: Int[Array, " n"]


@cache
def make_encode_step(network: Network, devices: DeviceMesh) -> Callable[..., list[Encoded]]:
    """`step(params, [(shape, order), ...])`."""
    return _batched(lambda params, item: _encode(network, params, *item), devices)


@cache
def make_adapt_step(settings: StepSettings, devices: DeviceMesh) -> Callable[..., list[tuple[Encoded, ...]]]:
    """`step((params, learning_rates), [(seed, (x, order), (y, order)), ...])` encodes after adapting."""

    def adapted(shared: tuple[Params, Array], item: tuple) -> tuple[Encoded, ...]:
        seed, x, y = item
        with fast_products(settings.execution.tf32):
            params, _ = adapt(settings, shared[0], jax.random.key(seed), x[0], y[0], shared[1])
        return tuple(_encode(settings.network, params, *side) for side in (x, y))

    return _batched(adapted, devices)


@cache
def make_match_step(
    conversion: Conversion, search: Search, devices: DeviceMesh
) -> Callable[..., list[tuple[PointMaps, ...]]]:
    """`step((), [(x, y), ...])` gives the maps of encoded shapes, after refinement and before it."""

    def match(_: tuple, pair: tuple[Encoded, Encoded]) -> tuple[PointMaps, ...]:
        def in_own_order(x: Encoded, y: Encoded, y_to_x: Array) -> Array:
            return jnp.zeros_like(y_to_x).at[y.order].set(x.order[y_to_x])

        x, y = pair
        found = point_maps(x.shape, y.shape, x.features, y.features, conversion, search=search)
        return tuple(PointMaps(in_own_order(x, y, m.y_to_x), in_own_order(y, x, m.x_to_y)) for m in found)

    return _batched(match, devices)


def _encode(network: Network, params: Params, shape: Shape, order: Int[Array, " n"]) -> Encoded:
    with fast_products(False):
        features = jnp.asarray(network.apply({"params": params}, shape, compact=True))
    read = {name: getattr(shape, name)[order] for name in ("basis", "dual", "weight")}
    kept: dict[str, Any] = dict.fromkeys(Shape._fields) | read | {"eigenvalues": shape.eigenvalues}
    return Encoded(Shape(**kept), features[order], order)


def _batched(function: Callable[[Any, Any], Any], devices: DeviceMesh) -> Callable[[Any, list], list]:
    """Compiles `function(shared, item)` for a list of items, stacked and taken apart on the device."""
    whole, split = PartitionSpec(), PartitionSpec(AXIS)

    @partial(jax.shard_map, mesh=devices, in_specs=(whole, split), out_specs=split, check_vma=False)
    def local(shared: Any, batch: Any) -> Any:
        return map_pairs(partial(function, shared), batch)

    @partial(jax.jit, out_shardings=NamedSharding(devices, whole))
    def step(shared: Any, items: list) -> list:
        results = local(shared, jax.tree.map(lambda *leaves: jnp.stack(leaves), *items))
        return [jax.tree.map(itemgetter(index), results) for index in range(len(items))]

    return step
