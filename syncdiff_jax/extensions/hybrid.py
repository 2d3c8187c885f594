"""Learning from maps that are refined in the Laplacian and the elastic basis together.

The bases are those of HybridFMaps (Bastian et al. 2024), and the loss follows MDND. They need only the
arguments of `train`: the elastic basis among `extras`, one of `losses`, and `predict`.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float, Int

from syncdiff_jax.core.linalg import exact_matmul, unit_rows
from syncdiff_jax.core.losses import Scalar
from syncdiff_jax.core.nearest_rows import Search, euclidean
from syncdiff_jax.core.pair import Pair
from syncdiff_jax.core.shape import Shape

# Function i may map to those j for which log(j + 4) is within about this of log(i + 4).
_BAND_WIDTH, _BAND_OFFSET = 0.4, 4
# Functions that live on a part too thin for the rows would otherwise be amplified without bound.
_RIDGE = 0.1
_ROWS_PER_FUNCTION = 8
_TRAINING_STEPS = 2
# A functional map is fitted to about so many rows of a whole mesh.
_FITTED_ROWS = 3000


def hybrid_loss(pair: Pair) -> Scalar:
    """‖B_Y − Π_YX B_X Cᵀ‖² under Y's mass, for both bases B and their refined functional maps C."""
    on_x, on_y = lax.stop_gradient(_embeddings(pair, _TRAINING_STEPS))
    return jnp.sum(pair.y.mass[:, None] * (on_y - pair.to_y(on_x)) ** 2)  # type: ignore[index]


def hybrid_map(steps: int, pair: Pair) -> Int[Array, " ny"]:
    on_x, on_y = _embeddings(pair, steps)
    return _nearest(on_y, pair.y, on_x, pair.x)


def _embeddings(pair: Pair, steps: int) -> tuple[Float[Array, "nx k"], Float[Array, "ny k"]]:
    """B_X Cᵀ and B_Y. From the nearest features, each step fits C to the map, and then the map to C."""
    stride = -(-len(pair.y.weight) // _FITTED_ROWS)
    y = jax.tree.map(lambda leaf: leaf[::stride], pair.y._replace(eigenvalues=None))  # type: ignore[arg-type]
    count = min(len(pair.x.weight), len(y.weight)) // _ROWS_PER_FUNCTION
    of_x, of_y = _bases(pair.x, count), _bases(y, count)
    duals = [_dual(basis, y.mass * pair.y.mass.sum() / y.mass.sum()) for basis in of_y]  # type: ignore[union-attr]
    on_x, on_y = (lax.stop_gradient(unit_rows(f)) for f in (pair.features_x, pair.features_y[::stride]))
    for _ in range(steps):
        y_to_x = _nearest(on_y, y, on_x, pair.x)
        maps = [_band(len(dual)) * exact_matmul(dual, x[y_to_x]) for x, dual in zip(of_x, duals, strict=True)]
        on_x, on_y = (
            jnp.hstack([exact_matmul(x, c.T) for x, c in zip(of_x, maps, strict=True)]),
            jnp.hstack(of_y),
        )
    return on_x, jnp.hstack(_bases(pair.y, count))


def _bases(shape: Shape, most: int) -> list[Float[Array, "n k"]]:
    assert shape.extras
    return [shape.basis, shape.extras["elastic"][:, :most]]


@sequential_vmap  # Batched LAPACK calls can deadlock; see `core.functional_maps`.
def _dual(basis: Float[Array, "n k"], mass: Float[Array, " n"]) -> Float[Array, "k n"]:
    """The least-squares fit. On a whole mesh, where the basis is orthonormal, it is BᵀM."""
    weighted = basis.T * mass[None, :]
    gram = (exact_matmul(weighted, basis) + _RIDGE * jnp.eye(len(weighted))) / (1 + _RIDGE)
    return exact_matmul(jnp.linalg.inv(gram), weighted)


def _band(size: int) -> Float[Array, "k k"]:
    """By the functions' ranks, since the elastic basis is made orthonormal and so has no eigenvalues."""
    logs = jnp.log(jnp.arange(size) + _BAND_OFFSET)
    return jnp.exp(-((logs[:, None] - logs[None, :]) ** 2) / (2 * _BAND_WIDTH**2))


def _nearest(
    queries: Float[Array, "m k"], y: Shape, points: Float[Array, "n k"], x: Shape
) -> Int[Array, " m"]:
    return Search().nearest(euclidean(queries, y.weight), euclidean(points, x.weight))
