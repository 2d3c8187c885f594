"""The paper's method for two shapes that share only a part. With full overlap, every loss is the paper's.

A soft map gains a column for "no match". Its row for a vertex x is then o(x) times the paper's row, where
o is the overlap. So the paper's products serve, and memory stays linear in the vertex count.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from syncdiff_jax.core import smoothness
from syncdiff_jax.core.diffusion import diffuse, heat_decay
from syncdiff_jax.core.linalg import exact_matmul, join_rows, split_rows, unit_rows
from syncdiff_jax.core.pair import Pair
from syncdiff_jax.core.shape import Shape
from syncdiff_jax.core.soft_maps import TEMPERATURE

_BLOCK_ROWS = 512
# Codes are exact, so their overlap allows for no error: it ends sharply, at the other shape's rim.
_EXACT_SLACK, _EXACT_POWER = 10, 4

Scalar = Float[Array, ""]


def overlap(
    y: Shape,
    features_x: Float[Array, "nx d"],
    features_y: Float[Array, "ny d"],
    slack: float,
    temperature: float = TEMPERATURE,
) -> Float[Array, " nx"]:
    """How surely Y has a match for each row of X, from 0 to 1. It is differentiable in the features.

    It is a / (a + slack), where a = Σ_y M_y exp((cos − 1)/τ) is the area of Y that looks like the row.
    So `slack` is an area too, and neither the meshing nor the size of the rest of Y matters.
    """
    if y.mass is None:
        raise ValueError("the overlap needs a shape with its mass")
    unit_y, mass = unit_rows(features_y), y.mass

    @jax.checkpoint
    def alike(unit_x: Float[Array, "m d"]) -> Float[Array, " m"]:
        return exact_matmul(jnp.exp((exact_matmul(unit_x, unit_y.T) - 1) / temperature), mass)

    areas = join_rows(lax.map(alike, split_rows(unit_rows(features_x), _BLOCK_ROWS)), len(features_x))
    return areas / (areas + slack) if slack else jnp.ones_like(areas)


@dataclass(frozen=True, eq=False)
class Masked:
    """A pair under its overlaps. The losses are differentiable in them, and least where they are zero."""

    pair: Pair
    on_x: Float[Array, " nx"]
    on_y: Float[Array, " ny"]

    @classmethod
    def of(cls, pair: Pair, slack: float) -> "Masked":
        """Under a fixed mask, or training would learn to share nothing. Codes give the surest one."""
        if pair.x.codes is not None and pair.y.codes is not None:
            return cls(pair, _by_codes(pair.y, pair.x.codes, slack), _by_codes(pair.x, pair.y.codes, slack))
        of_x, of_y = lax.stop_gradient((pair.features_x, pair.features_y))
        on_x = overlap(pair.y, of_x, of_y, slack, pair.temperature)
        return cls(pair, on_x, overlap(pair.x, of_y, of_x, slack, pair.temperature))

    def to_x(self, values: Float[Array, "ny c"]) -> Float[Array, "nx c"]:
        """Carries values by the soft map whose rows sum to the overlap. An unmatched vertex gets zero."""
        return self.on_x[:, None] * self.pair.to_x(values)

    @cached_property
    def functional_maps(self) -> tuple[Float[Array, "k k"], Float[Array, "k k"]]:
        """C_XY and C_YX, from features that are zero outside the overlap."""
        of_x, of_y = self.on_x[:, None] * self.pair.features_x, self.on_y[:, None] * self.pair.features_y
        shared = replace(self.pair, features_x=of_x, features_y=of_y)
        return shared.c_xy, shared.c_yx

    @cached_property
    def basis_products(self) -> tuple[Float[Array, "nx k"], Float[Array, "nx k"]]:
        """Π_XY Φ_Y and Π_YXᵀ O_Y M_Y Φ_Y, where O is the overlap as a diagonal matrix."""
        return self.pair.products(self.pair.y.basis, self.on_y[:, None] * self.pair.y.dual)

    @cached_property
    def identities(self) -> tuple[Float[Array, "k k"], Float[Array, "k k"]]:
        """Φ† O Φ on X and on Y: all that a round trip can keep."""
        x, y = self.pair.x, self.pair.y
        return x.to_basis(self.on_x[:, None] * x.basis), y.to_basis(self.on_y[:, None] * y.basis)


def masked_losses(slack: float, max_time: float, functions: int) -> dict[str, Callable[[Pair], Scalar]]:
    """The paper's four terms by name, under a pair's overlaps, and the term that trains those."""
    under = lru_cache(1)(partial(Masked.of, slack=slack))  # The terms of one pair share their maps.

    def of_pair(loss: Callable[..., Scalar], *options: float) -> Callable[[Pair], Scalar]:
        return lambda pair: loss(under(pair), *options)

    losses = {loss.__name__: of_pair(loss) for loss in (bijectivity, orthogonality, coupling)}
    return losses | {
        "diffusion": of_pair(diffusion, max_time, functions),
        "overlap": of_pair(mask_entropy, slack),
    }


def bijectivity(masked: Masked) -> Scalar:
    """‖C_YX C_XY − Φ_X† O_X Φ_X‖², and the same on Y."""
    (c_xy, c_yx), (on_x, on_y) = masked.functional_maps, masked.identities
    return _distance(exact_matmul(c_yx, c_xy), on_x) + _distance(exact_matmul(c_xy, c_yx), on_y)


def orthogonality(masked: Masked) -> Scalar:
    """‖C_XYᵀ C_XY − Φ_X† O_X Φ_X‖², and the same on Y."""
    (c_xy, c_yx), (on_x, on_y) = masked.functional_maps, masked.identities
    return _distance(exact_matmul(c_xy.T, c_xy), on_x) + _distance(exact_matmul(c_yx.T, c_yx), on_y)


def coupling(masked: Masked) -> Scalar:
    """‖C_YX − Φ_X† O_X Π_XY Φ_Y‖² + ‖C_XY − Φ_Y† O_Y Π_YX Φ_X‖²."""
    (c_xy, c_yx), (pulled, pushed), x = masked.functional_maps, masked.basis_products, masked.pair.x
    induced_yx, induced_xy = x.to_basis(masked.on_x[:, None] * pulled), exact_matmul(pushed.T, x.basis)
    return _distance(c_yx, induced_yx) + _distance(c_xy, induced_xy)


def diffusion(
    masked: Masked, max_time: float = smoothness.MAX_TIME, functions: int = smoothness.FUNCTIONS
) -> Scalar:
    """L_diff on the overlap: only what starts there diffuses, and only there is it compared.

    Heat leaks from the overlap where a shape goes on, and is reflected where it ends. So each side is
    judged as a share of the diffused overlap itself, h(oF) / h(o), with the two fractions cross-multiplied.
    """
    x, y, (pulled, pushed) = masked.pair.x, masked.pair.y, masked.basis_products
    signal, times = smoothness.random_functions(masked.pair.key, x, functions, max_time)
    on_x, on_y = masked.on_x[:, None], masked.on_y[:, None]
    decay_x, decay_y = heat_decay(x, times), heat_decay(y, times)
    own, own_total = diffuse(x, on_x * signal, times), x.from_basis(decay_x * x.to_basis(on_x))
    returned = exact_matmul(pulled, decay_y * exact_matmul(pushed.T, signal))
    returned_total = exact_matmul(pulled, decay_y * y.to_basis(on_y))
    return smoothness.squared_norm(x, on_x * (own * returned_total - returned * own_total))


def mask_entropy(masked: Masked, slack: float) -> Scalar:
    """The mean cross-entropy of the features' overlaps against the mask's."""

    def on_x(pair: Pair, wanted: Float[Array, " n"]) -> Scalar:
        found = overlap(pair.y, pair.features_x, pair.features_y, slack, pair.temperature).clip(
            1e-6, 1 - 1e-6
        )
        entropy = -wanted * jnp.log(found) - (1 - wanted) * jnp.log1p(-found)
        return jnp.sum(pair.x.weight * entropy) / pair.x.weight.sum()

    # A shape whose origins are in doubt seems to share nothing.
    known = jnp.array([shape.codes is None or shape.codes.any() for shape in (masked.pair.x, masked.pair.y)])
    return known.all() * (on_x(masked.pair, masked.on_x) + on_x(masked.pair.reversed, masked.on_y)) / 2


def _by_codes(y: Shape, codes_x: Float[Array, "nx d"], slack: float) -> Float[Array, " nx"]:
    assert y.codes is not None
    found = overlap(y, codes_x, y.codes, _EXACT_SLACK * slack)
    return found**_EXACT_POWER / (found**_EXACT_POWER + (1 - found) ** _EXACT_POWER)


def _distance(first: Float[Array, "k k"], second: Float[Array, "k k"]) -> Scalar:
    return jnp.sum((first - second) ** 2)
