"""Flax modules of one's own, Linen or NNX: an encoder in place of DiffusionNet, and a pair model."""

import inspect
import sys
from dataclasses import dataclass
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from syncdiff_jax.core.shape import Shape
from syncdiff_jax.encoder.parameters import Params, flatten, unflatten
from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.operators import ENCODER_EIGENPAIRS

_PROBE_ROWS = 256


@dataclass(frozen=True, eq=False)
class OwnModule:
    """A module as a pure function of its parameters. `example` holds arguments that it can be called with."""

    module: Any
    example: tuple

    @property
    def name(self) -> str:
        """The class, with those of its settings that are plain values."""
        settings = (
            f"{name}={value!r}"
            for name, value in vars(self.module).items()
            if isinstance(value, int | float | str) and not name.startswith("_")
        )
        return f"{type(self.module).__name__}({', '.join(settings)})"

    def init(self, seed: int) -> Params:
        """An NNX module has drawn its parameters already, and `seed` does not change them."""
        return jax.tree.map(np.array, jax.jit(self.initial_params)(jax.random.key(seed), self.example))

    def parameter_shapes(self) -> dict[str, tuple[int, ...]]:
        shapes = jax.eval_shape(self.initial_params, jax.random.key(0), self.example)
        return {name: leaf.shape for name, leaf in flatten(shapes).items()}

    def call(self, params: Params, arguments: tuple, key: PRNGKeyArray | None = None) -> Any:
        """With a key, the module is in training, and its dropout draws from that key."""
        if isinstance(self.module, nn.Module):
            rngs = None if key is None else {"dropout": jax.random.fold_in(key, 2)}
            return self.module.apply({"params": params}, *arguments, **self._key_argument(key), rngs=rngs)
        nnx, given = _nnx(), flatten(params)
        graph, values, streams, rest = nnx.split(self.module, nnx.Param, nnx.RngKey, ...)
        values = jax.tree.map_with_path(lambda path, _: given[_dotted(path)], values)
        if key is not None:
            old, tree = jax.tree.flatten(streams)
            streams = jax.tree.unflatten(
                tree,
                [
                    jax.random.split(jax.random.fold_in(key, 2 + index), each.shape)
                    for index, each in enumerate(old)
                ],
            )
        module = nnx.merge(graph, values, streams, rest, copy=True)
        module.eval() if key is None else module.train()
        return module(*arguments, **self._key_argument(key))

    def initial_params(self, key: PRNGKeyArray, arguments: tuple) -> Params:
        if isinstance(self.module, nn.Module):
            variables = nn.meta.unbox(self.module.init(key, *arguments, **self._key_argument(None)))
            params, others = flatten(variables.get("params", {})), sorted(variables.keys() - {"params"})
        else:
            nnx = _nnx()
            leaves = jax.tree.leaves_with_path(nnx.state(self.module, nnx.Param))
            params = {_dotted(path): leaf for path, leaf in leaves}
            others = ["batch statistics"] * bool(jax.tree.leaves(nnx.state(self.module, nnx.BatchStat)))
        if others:
            raise InputError(
                f"{self.name} keeps {', '.join(others)}, and training updates only parameters. "
                "For BatchNorm, use LayerNorm"
            )
        return unflatten(params)

    def _key_argument(self, key: PRNGKeyArray | None) -> dict[str, Any]:
        """As `key`, or under a name such as DiffusionNet's `dropout_key`. A module may also take none."""
        arguments = list(inspect.signature(type(self.module).__call__).parameters)[1 + len(self.example) :]
        return dict.fromkeys(["key"] if "key" in arguments else [a for a in arguments if "key" in a][:1], key)

    def _checked(self, features: Any, shape: Shape) -> Float[Array, "n d"]:
        if getattr(features, "ndim", None) != 2 or len(features) != len(shape.basis):
            found = getattr(features, "shape", type(features).__name__)
            raise InputError(
                f"{self.name} must give a row of features for each of a shape's {len(shape.basis)} rows, "
                f"and gave {found}"
            )
        return features.astype(jnp.float32)


class OwnModel(OwnModule):
    """`module(shape, key=None)` gives a row of features for each row of a shape."""

    def apply(
        self,
        variables: dict[str, Params],
        shape: Shape,
        key: PRNGKeyArray | None = None,
        compact: bool = False,
    ) -> Float[Array, "n d"]:
        """As DiffusionNet is applied. `compact` has no effect."""
        return self._checked(self.call(variables["params"], (shape,), key), shape)


class PairModel(OwnModule):
    """`module(x, y, features_x, features_y, key=None)` gives new features for both shapes."""

    def apply(
        self,
        params: Params,
        x: Shape,
        y: Shape,
        features: tuple[Array, Array],
        key: PRNGKeyArray | None = None,
    ) -> tuple[Float[Array, "nx d"], Float[Array, "ny d"]]:
        found = self.call(params, (x, y, *features), key)
        if not isinstance(found, tuple | list) or len(found) != 2:
            raise InputError(f"{self.name} must give two arrays: the features of X, and those of Y")
        return self._checked(found[0], x), self._checked(found[1], y)


def is_module(value: Any) -> bool:
    return isinstance(value, (nn.Module, getattr(_nnx(), "Module", nn.Module)))


def probe_shape(channels: int, k: int, extras: dict[str, np.ndarray] | None = None) -> Shape:
    """Fixed random arrays in the form of a shape. Each of `extras` gives a type and the size of a row."""
    rng, n, j = np.random.default_rng(0), _PROBE_ROWS, min(k, ENCODER_EIGENPAIRS)
    widths = {"basis": k, "vertices": 3, "inputs": channels, "gradient_x": j, "gradient_y": j}
    arrays: dict[str, Any] = {name: rng.normal(size=(n, width)) for name, width in widths.items()}
    arrays |= {"dual": arrays["basis"] / n, "weight": np.ones(n), "mass": np.full(n, 1 / n)}
    arrays |= {"eigenvalues": np.linspace(0, 1, k), "edge_weights": rng.random(3 * n)}
    arrays = {name: array.astype(np.float32) for name, array in arrays.items()}
    arrays |= {
        name: rng.integers(n, size=(3 * n, c), dtype=np.int32) for name, c in (("edges", 2), ("faces", 3))
    }
    own = {name: rng.random((n, *like.shape[1:])).astype(like.dtype) for name, like in (extras or {}).items()}
    return Shape(**arrays, extras=own or None)


def _dotted(path: tuple) -> str:
    return ".".join(str(part.key) for part in path if hasattr(part, "key"))


def _nnx() -> Any:
    """NNX, if a model's author has imported it. That is slow, and fails with some pairs of Flax and JAX."""
    return sys.modules.get("flax.nnx")
