"""The compiled steps of inference. Each is vmapped over its batch, and sharded over a host's devices."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh as DeviceMesh
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Float, Int

from syncdiff_jax.core.conversion import Conversion, PointMaps
from syncdiff_jax.core.linalg import fast_products, unit_rows
from syncdiff_jax.core.losses import Objective
from syncdiff_jax.core.nearest_rows import Search
from syncdiff_jax.core.pair import Pair
from syncdiff_jax.core.point_maps import point_maps
from syncdiff_jax.core.shape import Shape
from syncdiff_jax.encoder.diffusion_net import DiffusionNet
from syncdiff_jax.encoder.own_model import OwnModel, PairModel
from syncdiff_jax.encoder.parameters import PAIR_MODEL, Params
from syncdiff_jax.errors import InputError
from syncdiff_jax.training.adaptation import adapt
from syncdiff_jax.training.step import AXIS, StepSettings, map_pairs

Network = DiffusionNet | OwnModel


class Encoded(NamedTuple):
    """All that matching reads of a shape. Row i is the shape's row `order[i]`, if there is an order."""

    shape: Shape
    features: Float[Array, "n d"]
    order: Int[Array, " n"] | None
    pair_params: Params | None = None


@dataclass(frozen=True)
class Matcher:
    """All that the step from encoded shapes to maps is compiled for. The last three are one's own."""

    conversion: Conversion = Conversion()
    search: Search = Search()
    keeps_features: bool = False
    pair_model: PairModel | None = None
    predict: Callable[[Pair], Any] | None = None
    objective: Objective | None = None

    def __call__(self, _: tuple, pair: tuple[Encoded, ...]) -> tuple[PointMaps, PointMaps, tuple[Array, ...]]:
        """The maps after refinement and before it, and the unit features if they are kept."""
        (x, y), features = (side.shape for side in pair), (pair[0].features, pair[1].features)
        with fast_products(False):
            if self.pair_model:
                features = self.pair_model.apply(pair[0].pair_params or {}, x, y, features)
            start = self._own_maps(x, y, *features) if self.objective else None
        conversion = replace(self.conversion, method="nearest") if self.predict else self.conversion
        found = point_maps(x, y, *features, conversion, search=self.search, start=start)
        final, unrefined = (
            PointMaps(_unsorted(m.y_to_x, *pair), _unsorted(m.x_to_y, *pair[::-1])) for m in found
        )
        return final, unrefined, tuple(map(unit_rows, features)) * self.keeps_features

    def _own_maps(self, x: Shape, y: Shape, *features: Array) -> PointMaps:
        assert self.objective
        # Padding gets features that are far from all others, so that a plain search does not find it.
        apart = [
            jnp.where(shape.weight[:, None] > 0, rows, -(shape.weight @ rows / shape.weight.sum())[None, :])
            for shape, rows in zip((x, y), features, strict=True)
        ]
        pair = self.objective.pair(jax.random.key(0), x, y, *apart)
        if not self.predict:
            return PointMaps(*(soft.argmax(axis=1) for soft in pair.own_soft_maps[::-1]))
        maps = [jnp.asarray(self.predict(each)) for each in (pair, pair.reversed)]
        for found, shape in zip(maps, (y, x), strict=True):
            if found.shape != shape.weight.shape or not jnp.issubdtype(found.dtype, jnp.integer):
                raise InputError(
                    f"predict must give a row of X for each of Y's {len(shape.weight)} rows, as integers, "
                    f"and gave an array of {found.dtype} and size {found.shape}"
                )
        return PointMaps(*maps)


@cache
def make_encode_step(
    network: Network, devices: DeviceMesh, whole: bool = False
) -> Callable[..., list[Encoded]]:
    """`step(params, [(shape, order), ...])`. With `whole`, a shape keeps all its arrays, unsorted."""
    return _batched(lambda params, item: _encode(network, whole, params, *item), devices)


@cache
def make_adapt_step(
    settings: StepSettings, devices: DeviceMesh, whole: bool = False
) -> Callable[..., list[tuple[Encoded, ...]]]:
    """`step((params, learning_rates), [(seed, samples, (x, order), (y, order)), ...])` encodes.

    It adapts first: on `samples`, which holds X's and Y's sets of them, or else on all vertices.
    """

    def adapted(shared: tuple[Params, Array], item: tuple) -> tuple[Encoded, ...]:
        seed, samples, x, y = item
        stacks = samples or jax.tree.map(lambda leaf: leaf[None], (x[0], y[0]))
        with fast_products(settings.execution.tf32):
            params, _ = adapt(settings, shared[0], jax.random.key(seed), *stacks, shared[1])
        return tuple(_encode(settings.network, whole, params, *side) for side in (x, y))

    return _batched(adapted, devices)


@cache
def make_match_step(matcher: Matcher, devices: DeviceMesh) -> Callable[..., list[tuple]]:
    """`step((), [(x, y), ...])`, for encoded shapes."""
    return _batched(matcher, devices)


def _encode(network: Network, whole: bool, params: Params, shape: Shape, order: Int[Array, " n"]) -> Encoded:
    with fast_products(False):
        features = jnp.asarray(network.apply({"params": params}, shape, compact=not whole))
    if whole:
        return Encoded(shape, features, None, params.get(PAIR_MODEL))
    read = {name: getattr(shape, name)[order] for name in ("basis", "dual", "weight")}
    kept: dict[str, Any] = dict.fromkeys(Shape._fields) | read | {"eigenvalues": shape.eigenvalues}
    return Encoded(Shape(**kept), features[order], order)


def _unsorted(y_to_x: Int[Array, " ny"], x: Encoded, y: Encoded) -> Int[Array, " ny"]:
    return (
        y_to_x
        if x.order is None or y.order is None
        else jnp.zeros_like(y_to_x).at[y.order].set(x.order[y_to_x])
    )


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
