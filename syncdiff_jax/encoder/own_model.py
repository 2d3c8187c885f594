"""A Flax model of one's own, Linen or NNX, behind DiffusionNet's way of being called."""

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
class OwnModel:
    """`module(shape, key=None)` gives a row of features for each row of a shape with these sizes."""

    module: Any
    channels: int
    eigenpairs: int

    def __post_init__(self) -> None:
        if not isinstance(self.module, (nn.Module, getattr(_nnx(), "Module", nn.Module))):
            raise InputError(f"model must be an instance of a Flax module, not {self.module!r}")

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
        return jax.tree.map(np.array, jax.jit(self._init)(jax.random.key(seed), self.probe()))

    def parameter_shapes(self) -> dict[str, tuple[int, ...]]:
        shapes = jax.eval_shape(self._init, jax.random.key(0), self.probe())
        return {name: leaf.shape for name, leaf in flatten(shapes).items()}

    def apply(
        self,
        variables: dict[str, Params],
        shape: Shape,
        key: PRNGKeyArray | None = None,
        compact: bool = False,
    ) -> Float[Array, "n d"]:
        """`compact` is DiffusionNet's, and has no effect."""
        if isinstance(self.module, nn.Module):
            rngs = None if key is None else {"dropout": jax.random.fold_in(key, 2)}
            features: Any = self.module.apply(variables, shape, **self._key_argument(key), rngs=rngs)
        else:
            nnx, given = _nnx(), flatten(variables["params"])
            graph, params, rest = nnx.split(self.module, nnx.Param, ...)
            params = jax.tree.map_with_path(lambda path, _: given[_dotted(path)], params)
            features = nnx.merge(graph, params, rest, copy=True)(shape, **self._key_argument(key))
        if getattr(features, "ndim", None) != 2 or len(features) != len(shape.basis):
            found = getattr(features, "shape", type(features).__name__)
            raise InputError(
                f"{self.name} must give a row of features for each of a shape's {len(shape.basis)} rows, "
                f"and gave {found}"
            )
        return features.astype(jnp.float32)

    def probe(self) -> Shape:
        """Fixed random arrays in the form of a shape."""
        rng, n, k = np.random.default_rng(0), _PROBE_ROWS, self.eigenpairs
        j = min(k, ENCODER_EIGENPAIRS)
        widths = {"basis": k, "vertices": 3, "inputs": self.channels, "gradient_x": j, "gradient_y": j}
        arrays: dict[str, Any] = {name: rng.normal(size=(n, width)) for name, width in widths.items()}
        arrays |= {"dual": arrays["basis"] / n, "weight": np.ones(n), "mass": np.full(n, 1 / n)}
        arrays |= {"eigenvalues": np.linspace(0, 1, k), "edge_weights": rng.random(3 * n)}
        edges: Any = rng.integers(n, size=(3 * n, 2), dtype=np.int32)
        return Shape(**{name: array.astype(np.float32) for name, array in arrays.items()}, edges=edges)

    def _init(self, key: PRNGKeyArray, shape: Shape) -> Params:
        if isinstance(self.module, nn.Module):
            variables = nn.meta.unbox(self.module.init(key, shape, **self._key_argument(None)))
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
        if not params:
            raise InputError(f"{self.name} has no parameters to train")
        return unflatten(params)

    def _key_argument(self, key: PRNGKeyArray | None) -> dict[str, Any]:
        """As `key`, or under a name such as DiffusionNet's `dropout_key`. A module may also take none."""
        arguments = list(inspect.signature(type(self.module).__call__).parameters)[2:]
        return dict.fromkeys(["key"] if "key" in arguments else [a for a in arguments if "key" in a][:1], key)


def _dotted(path: tuple) -> str:
    return ".".join(str(part.key) for part in path if hasattr(part, "key"))


def _nnx() -> Any:
    """NNX, if a model's author has imported it. That is slow, and fails with some pairs of Flax and JAX."""
    return sys.modules.get("flax.nnx")
