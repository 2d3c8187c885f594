"""What a loss reads: two shapes, their features, and the maps that follow from those."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import NamedTuple

from jaxtyping import Array, Float, PRNGKeyArray

from syncdiff_jax.core.functional_maps import functional_maps
from syncdiff_jax.core.shape import Shape
from syncdiff_jax.core.soft_maps import KEEP_ENTRIES, TEMPERATURE, soft_products


@dataclass(frozen=True, eq=False)
class Pair:
    """One pair of a batch. A map is computed when a term first reads it, and then serves every term.

    Rows of padding have no `mass` and no `weight`, and their features and carried values mean nothing.

    Attributes:
        key: new for each pair and step.
        temperature, mixed_precision, keep_entries: those of `soft_products`.
        regularisation, mask, batched_solve: those of `functional_maps`.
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

    @property
    def c_xy(self) -> Float[Array, "k k"]:
        """The functional map that takes coefficients on X to coefficients on Y."""
        return self._functional_maps[0]

    @property
    def c_yx(self) -> Float[Array, "k k"]:
        return self._functional_maps[1]

    def to_x(self, values: Float[Array, "ny *c"]) -> Float[Array, "nx *c"]:
        """Π_XY · values: carries values on Y to X by the soft map, in linear memory."""
        carried = self.products(values.reshape(len(values), -1))[0]
        return carried.reshape(len(carried), *values.shape[1:])

    def to_y(self, values: Float[Array, "nx *c"]) -> Float[Array, "ny *c"]:
        """Π_YX · values."""
        return self.reversed.to_x(values)

    def products(
        self, pull: Float[Array, "ny a"], push: Float[Array, "ny b"] | None = None
    ) -> tuple[Float[Array, "nx a"], Float[Array, "nx b"]]:
        """Π_XY · pull and Π_YXᵀ · push, from one kernel."""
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
        return replace(self, x=self.y, y=self.x, features_x=self.features_y, features_y=self.features_x)

    @cached_property
    def _functional_maps(self) -> tuple[Array, Array]:
        return functional_maps(*self._sides, self.regularisation, self.mask, batched=self.batched_solve)

    @property
    def _sides(self) -> tuple[Shape, Shape, Array, Array]:
        return self.x, self.y, self.features_x, self.features_y


class Term(NamedTuple):
    """A loss and its weight in the total."""

    weight: float
    loss: Callable[[Pair], Float[Array, ""]]
