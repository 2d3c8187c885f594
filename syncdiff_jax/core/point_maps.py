"""Vertex-to-vertex maps from features, and their refinement, in memory linear in the vertex count."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from syncdiff_jax.core.linalg import exact_matmul, join_rows, split_rows

CONVERSIONS = ("spectral", "nearest")
REFINEMENTS = ("none", "spectral", "zoomout", "diffusion")

_BLOCK_ROWS = 512
_GROUP = 64


def nearest_rows(
    queries: Float[Array, "m d"], points: Float[Array, "n d"], weight: Float[Array, " n"]
) -> Int[Array, " m"]:
    """The closest of the points with a nonzero weight to each query."""
    # argmax of q·p − |p|²/2, with the second term as one more column of the product.
    offsets = jnp.where(weight > 0, -0.5 * jnp.sum(points**2, axis=1), -1e30)
    spare = -len(points) % _GROUP
    columns = jnp.vstack([jnp.pad(points.T, ((0, 0), (0, spare))), jnp.pad(offsets, (0, spare), constant_values=-1e30)])

    def search(block: Array) -> Array:
        scores = exact_matmul(block, columns).reshape(len(block), -1, _GROUP)
        # A plain maximum is many times faster than an argmax, so that is left for two short axes.
        group = scores.max(axis=2).argmax(axis=1)
        return group * _GROUP + scores[jnp.arange(len(block)), group].argmax(axis=1)

    extended = jnp.pad(queries, ((0, 0), (0, 1)), constant_values=1)
    return join_rows(lax.map(search, split_rows(extended, _BLOCK_ROWS)), len(queries))
