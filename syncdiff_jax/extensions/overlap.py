"""The paper's method for two shapes that share only a part. With full overlap, every loss is the paper's.

A soft map gains a column for "no match". Its row for a vertex x is then o(x) times the paper's row, where
o is the overlap. So the paper's products serve, and memory stays linear in the vertex count.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from syncdiff_jax.core import smoothness
from syncdiff_jax.core.diffusion import diffuse, heat_decay
from syncdiff_jax.core.linalg import exact_matmul
from syncdiff_jax.core.losses import Scalar, squared_distance
from syncdiff_jax.core.overlap import overlap
from syncdiff_jax.core.pair import Pair
from syncdiff_jax.core.shape import Shape

# A template embedding is exact, so its overlap allows for no error: it ends at the other shape's boundary.
_EXACT_SLACK, _EXACT_POWER = 10, 4


@dataclass(frozen=True, eq=False)
class Masked:
    """A pair under its overlaps. The losses are differentiable in them, and least where they are zero."""

    pair: Pair
    on_x: Float[Array, " nx"]
    on_y: Float[Array, " ny"]

    @classmethod
    def of(cls, pair: Pair, slack: float) -> "Masked":
        """Under a fixed mask, or training would learn to share nothing. Pseudo-labels give the surest."""
        of_x, of_y = _embedding(pair.x), _embedding(pair.y)
        if of_x is not None and of_y is not None:
            return cls(pair, _exact(pair.y, of_x, of_y, slack), _exact(pair.x, of_y, of_x, slack))
        of_x, of_y = lax.stop_gradient((pair.features_x, pair.features_y))
        on_x = overlap(pair.y, of_x, of_y, slack, pair.temperature)
        return cls(pair, on_x, overlap(pair.x, of_y, of_x, slack, pair.temperature))

    def to_x(self, values: Float[Array, "ny c"]) -> Float[Array, "nx c"]:
        """Transfers values by the soft map whose rows sum to the overlap. An unmatched vertex gets zero."""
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


def masked_losses(slack: float) -> dict[str, Callable[[Pair], Scalar]]:
    """The paper's four terms by name, under a pair's overlaps, and the term that trains those."""
    under = lru_cache(1)(partial(Masked.of, slack=slack))  # The terms of one pair share their maps.

    def of_pair(loss: Callable[..., Scalar], *options: float) -> Callable[[Pair], Scalar]:
        return lambda pair: loss(under(pair), *options)

    losses = {loss.__name__: of_pair(loss) for loss in (bijectivity, orthogonality, coupling)}
    return losses | {
        "diffusion": of_pair(diffusion),
        "overlap": of_pair(mask_entropy, slack),
    }


def bijectivity(masked: Masked) -> Scalar:
    """‖C_YX C_XY − Φ_X† O_X Φ_X‖², and the same on Y."""
    (c_xy, c_yx), (on_x, on_y) = masked.functional_maps, masked.identities
    return squared_distance(exact_matmul(c_yx, c_xy), on_x) + squared_distance(exact_matmul(c_xy, c_yx), on_y)


def orthogonality(masked: Masked) -> Scalar:
    """‖C_XYᵀ C_XY − Φ_X† O_X Φ_X‖², and the same on Y."""
    (c_xy, c_yx), (on_x, on_y) = masked.functional_maps, masked.identities
    return squared_distance(exact_matmul(c_xy.T, c_xy), on_x) + squared_distance(
        exact_matmul(c_yx.T, c_yx), on_y
    )


def coupling(masked: Masked) -> Scalar:
    """‖C_YX − Φ_X† O_X Π_XY Φ_Y‖² + ‖C_XY − Φ_Y† O_Y Π_YX Φ_X‖²."""
    (c_xy, c_yx), (pulled, pushed), x = masked.functional_maps, masked.basis_products, masked.pair.x
    induced_yx, induced_xy = x.to_basis(masked.on_x[:, None] * pulled), exact_matmul(pushed.T, x.basis)
    return squared_distance(c_yx, induced_yx) + squared_distance(c_xy, induced_xy)


def diffusion(masked: Masked) -> Scalar:
    """L_diff on the overlap: only what starts there diffuses, and only there is it compared.

    Heat leaks from the overlap where a shape goes on, and is reflected where it ends. So each side is
    taken as a share of the diffused overlap itself, h(oF) / h(o), with the two fractions cross-multiplied.
    """
    x, y, (pulled, pushed) = masked.pair.x, masked.pair.y, masked.basis_products
    signal, times = smoothness.random_functions(
        masked.pair.key, x, masked.pair.functions, masked.pair.max_time
    )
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

    # A shape whose pseudo-labels are in doubt seems to share nothing.
    embeddings = _embedding(masked.pair.x), _embedding(masked.pair.y)
    known = jnp.array([each is None or each.any() for each in embeddings])
    return known.all() * (on_x(masked.pair, masked.on_x) + on_x(masked.pair.reversed, masked.on_y)) / 2


def _exact(
    y: Shape, of_x: Float[Array, "nx d"], of_y: Float[Array, "ny d"], slack: float
) -> Float[Array, " nx"]:
    found = overlap(y, of_x, of_y, _EXACT_SLACK * slack)
    return found**_EXACT_POWER / (found**_EXACT_POWER + (1 - found) ** _EXACT_POWER)


def _embedding(shape: Shape) -> Float[Array, "n d"] | None:
    return (shape.extras or {}).get("embedding")


def predicted_overlap(
    unit_x: Float[np.ndarray, "nx d"],
    unit_y: Float[np.ndarray, "ny d"],
    mass_y: Float[np.ndarray, " ny"],
    slack: float,
    temperature: float,
) -> Float[np.ndarray, " nx"]:
    """`overlap` in NumPy, which needs no compilation for each pair of sizes."""
    blocks = np.array_split(unit_x, len(unit_x) // 512 + 1)
    areas = np.concatenate([np.exp((block @ unit_y.T - 1) / temperature) @ mass_y for block in blocks])
    return areas / (areas + slack)
