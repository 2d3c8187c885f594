"""What a loss reads: two shapes, their features, and the maps that follow from those."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from syncdiff_jax.core.functional_maps import functional_maps
from syncdiff_jax.core.linalg import exact_matmul
from syncdiff_jax.core.shape import Shape
from syncdiff_jax.core.smoothness import FUNCTIONS, MAX_TIME
from syncdiff_jax.core.soft_maps import KEEP_ENTRIES, TEMPERATURE, soft_products
from syncdiff_jax.errors import InputError

# From a `Pair` to two matrices: Π_XY and Π_YX, or C_XY and C_YX.
BothWays = Callable[..., tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class Pair:
    """One pair of a batch. A map is computed when a term first reads it, and then serves every term.

    Rows of padding have no `mass` and no `weight`, and their features and transferred values mean nothing.

    Attributes:
        key: new for each pair and step.
        temperature, mixed_precision, keep_entries: those of `soft_products`.
        regularisation, mask, batched_solve: those of `functional_maps`.
        max_time, functions: those of L_diff.
        soft_map: gives dense (Π_XY, Π_YX) for a pair, in place of the softmax.
        solver: gives (C_XY, C_YX) for a pair, in place of `functional_maps`.
    """

    key: PRNGKeyArray
    x: Shape
    y: Shape
    features_x: Float[Array, "nx d"]
    features_y: Float[Array, "ny d"]
    _: KW_ONLY
    temperature: float = TEMPERATURE
    regularisation: float = 100.0
    mask: str = "resolvent"
    mixed_precision: bool = False
    keep_entries: int = KEEP_ENTRIES
    batched_solve: bool = False
    max_time: float = MAX_TIME
    functions: int = FUNCTIONS
    soft_map: BothWays | None = None
    solver: BothWays | None = None

    @property
    def c_xy(self) -> Float[Array, "k k"]:
        """The functional map that takes coefficients on X to coefficients on Y."""
        return self._functional_maps[0]

    @property
    def c_yx(self) -> Float[Array, "k k"]:
        return self._functional_maps[1]

    def to_x(self, values: Float[Array, "ny *c"]) -> Float[Array, "nx *c"]:
        """Π_XY · values: transfers values on Y to X by the soft map, in linear memory."""
        moved = self.products(values.reshape(len(values), -1))[0]
        return moved.reshape(len(moved), *values.shape[1:])

    def to_y(self, values: Float[Array, "nx *c"]) -> Float[Array, "ny *c"]:
        """Π_YX · values."""
        return self.reversed.to_x(values)

    def products(
        self, pull: Float[Array, "ny a"], push: Float[Array, "ny b"] | None = None
    ) -> tuple[Float[Array, "nx a"], Float[Array, "nx b"]]:
        """Π_XY · pull and Π_YXᵀ · push, from one kernel."""
        if self.soft_map:
            soft_xy, soft_yx = self.own_soft_maps
            return exact_matmul(soft_xy, pull), exact_matmul(soft_yx.T, pull[:, :0] if push is None else push)
        return soft_products(
            *self._sides,
            pull,
            push,
            temperature=self.temperature,
            mixed=self.mixed_precision,
            keep_entries=self.keep_entries,
        )

    @cached_property
    def basis_products(self) -> tuple[Float[Array, "nx k"], Float[Array, "nx k"]]:
        """Π_XY Φ_Y and Π_YXᵀ M_Y Φ_Y, which are all that the coupling loss and L_diff need."""
        return self.products(self.y.basis, self.y.dual)

    @cached_property
    def reversed(self) -> "Pair":
        """The same pair with X and Y swapped."""
        return replace(
            self,
            x=self.y,
            y=self.x,
            features_x=self.features_y,
            features_y=self.features_x,
            soft_map=self.soft_map and (lambda _: self.own_soft_maps[::-1]),
            solver=self.solver and (lambda _: self._functional_maps[::-1]),
        )

    @cached_property
    def own_soft_maps(self) -> tuple[Float[Array, "nx ny"], Float[Array, "ny nx"]]:
        """What `soft_map` gives, with zeros in the rows and columns of padding."""
        soft_xy, soft_yx = self._call("soft_map", (len(self.features_x), len(self.features_y)))
        is_real = (self.x.weight > 0)[:, None] & (self.y.weight > 0)[None, :]
        return jnp.where(is_real, soft_xy, 0), jnp.where(is_real.T, soft_yx, 0)

    @cached_property
    def _functional_maps(self) -> tuple[Array, Array]:
        if self.solver:
            return self._call("solver", (len(self.y.eigenvalues), len(self.x.eigenvalues)))
        return functional_maps(*self._sides, self.regularisation, self.mask, batched=self.batched_solve)

    def _call(self, name: str, size: tuple[int, int]) -> tuple[Array, Array]:
        """A replacement gets the pair without itself, so it may build on what it replaces."""
        found = getattr(self, name)(replace(self, **{name: None}))  # type: ignore[arg-type]
        sizes = [jnp.shape(each) for each in found] if isinstance(found, tuple | list) else jnp.shape(found)
        if sizes != [size, size[::-1]]:
            raise InputError(f"{name} must give two matrices, of sizes {size} and {size[::-1]}, not {sizes}")
        return found[0], found[1]

    @property
    def _sides(self) -> tuple[Shape, Shape, Array, Array]:
        return self.x, self.y, self.features_x, self.features_y


class Term(NamedTuple):
    """A loss and its weight in the total."""

    weight: float
    loss: Callable[[Pair], Float[Array, ""]]
