"""The synchronous-diffusion loss, and the regularisers that the paper compares it with."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from syncdiff_jax.core.diffusion import diffuse, heat_decay
from syncdiff_jax.core.linalg import exact_matmul, unit_rows
from syncdiff_jax.core.shape import Shape
from syncdiff_jax.core.soft_maps import TEMPERATURE, soft_products

MAX_TIME = 1e-2
FUNCTIONS = 128


def synchronous_diffusion_loss(
    key: PRNGKeyArray,
    x: Shape,
    y: Shape,
    features_x: Float[Array, "nx d"],
    features_y: Float[Array, "ny d"],
    *,
    max_time: float = MAX_TIME,
    functions: int = FUNCTIONS,
    temperature: float = TEMPERATURE,
) -> Float[Array, ""]:
    """L_diff = Σ_i ‖h^X_{t_i}(F_i) − Π_XY h^Y_{t_i}(Π_YX F_i)‖², for the soft maps of any features.

    F is random on X with unit rows, and t_i ~ U(0, max_time), for shapes of unit area. The expected value
    does not depend on the vertex count. Add the call with X and Y swapped for the other direction.
    """
    signal, times = random_functions(key, x, functions, max_time)
    pulled, pushed = soft_products(x, y, features_x, features_y, y.basis, y.dual, temperature=temperature)
    return round_trip_loss(x, y, pulled, pushed, signal, times)


def synchronous_diffusion_loss_from_maps(
    key: PRNGKeyArray,
    x: Shape,
    y: Shape,
    soft_xy: Float[Array, "nx ny"],
    soft_yx: Float[Array, "ny nx"],
    *,
    max_time: float = MAX_TIME,
    functions: int = FUNCTIONS,
) -> Float[Array, ""]:
    """L_diff for any soft maps Π_XY and Π_YX, whose rows sum to one over the real vertices."""
    signal, times = random_functions(key, x, functions, max_time)
    returned = exact_matmul(soft_xy, diffuse(y, exact_matmul(soft_yx, signal), times))
    return squared_norm(x, diffuse(x, signal, times) - returned)


def random_functions(
    key: PRNGKeyArray, shape: Shape, count: int, max_time: float
) -> tuple[Float[Array, "n h"], Float[Array, " h"]]:
    """Gaussian functions with unit rows, and a time for each."""
    signal_key, time_key = jax.random.split(key)
    dtype = shape.basis.dtype
    signal = unit_rows(jax.random.normal(signal_key, (len(shape.basis), count), dtype))
    return signal, jax.random.uniform(time_key, (count,), dtype, maxval=max_time)


def round_trip_loss(
    x: Shape,
    y: Shape,
    pulled_basis: Float[Array, "nx k"],
    pushed_dual: Float[Array, "nx k"],
    signal: Float[Array, "nx h"],
    times: Float[Array, " h"],
) -> Float[Array, ""]:
    """L_diff from Π_XY Φ_Y and Π_YXᵀ M_Y Φ_Y, which the coupling loss needs anyway."""
    returned = exact_matmul(pulled_basis, heat_decay(y, times) * exact_matmul(pushed_dual.T, signal))
    return squared_norm(x, diffuse(x, signal, times) - returned)


def heat_kernel_loss(
    x: Shape, y: Shape, pushed_basis: Float[Array, "nx k"], times: Float[Array, " h"]
) -> Float[Array, ""]:
    """‖D_X − Π_YXᵀ D_Y Π_YX‖² for the heat kernels D, from Π_YXᵀ Φ_Y, by k × k Gram matrices.

    It is the mean over times and over pairs of vertices, which has the size of L_diff. The paper prints
    the sum, which is larger by the number of times and the square of the vertex count, and gives no weight.
    """
    density = jnp.where(x.weight > 0, x.weight, 1)[:, None]
    own, moved = (x.basis, heat_decay(x, times)), (pushed_basis / density, heat_decay(y, times))

    def inner(first: tuple[Array, Array], second: tuple[Array, Array]) -> Array:
        gram = exact_matmul(first[0].T * x.weight[None, :], second[0]) / x.weight.sum()
        return jnp.sum(first[1] * exact_matmul(gram**2, second[1])) / len(times)

    return inner(own, own) - 2 * inner(own, moved) + inner(moved, moved)


def squared_norm(shape: Shape, residual: Float[Array, "n h"]) -> Float[Array, ""]:
    """The squared Frobenius norm over the real vertices."""
    return jnp.sum(shape.weight[:, None] * residual**2)
