"""The weight that a soft map would give to a column for "no match"."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from syncdiff_jax.core.linalg import exact_matmul, join_rows, split_rows, unit_rows
from syncdiff_jax.core.shape import Shape
from syncdiff_jax.core.soft_maps import TEMPERATURE

_BLOCK_ROWS = 512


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
