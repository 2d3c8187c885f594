"""Regularised functional maps from features."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float

from syncdiff_jax.core.linalg import exact_matmul
from syncdiff_jax.core.shape import Shape

T = TypeVar("T")

# The Gram matrix is singular whenever there are fewer independent features than eigenfunctions, and the
# mask is zero where eigenvalues agree. These ridges are just enough to outweigh float32 rounding there.
_RELATIVE_RIDGE = 2e-6
_ABSOLUTE_RIDGE = 1e-12


def resolvent_mask(source: Float[Array, " k"], target: Float[Array, " k"]) -> Float[Array, "k k"]:
    """The penalty of Ren et al. 2019 on entry (i, j) of a map between two spectra, with γ = 1/2."""
    largest = jnp.maximum(source.max(), target.max())
    u, v = jnp.sqrt(source / largest)[None, :], jnp.sqrt(target / largest)[:, None]
    return (v - u) ** 2 / ((1 + v**2) * (1 + u**2))


def commutativity_mask(source: Float[Array, " k"], target: Float[Array, " k"]) -> Float[Array, "k k"]:
    """The plain penalty (λ_target,i − λ_source,j)², on the spectra as they are."""
    return (target[:, None] - source[None, :]) ** 2


MASKS = {"resolvent": resolvent_mask, "commutativity": commutativity_mask}


def functional_maps(
    x: Shape,
    y: Shape,
    features_x: Float[Array, "nx d"],
    features_y: Float[Array, "ny d"],
    regularisation: float = 100.0,
    mask: str = "resolvent",
    *,
    batched: bool = False,
) -> tuple[Float[Array, "k k"], Float[Array, "k k"]]:
    """C_XY and C_YX. C_XY takes coefficients on X to coefficients on Y.

    With a = Φ_X† E_X and b = Φ_Y† E_Y it minimises ‖Ca − b‖² + regularisation · Σ D_ij C_ij²,
    which is one positive definite system for each row. An accelerator solves them as one batch. A CPU
    does so only with `batched`, which is slower, and can deadlock beside another batched LAPACK call.
    """
    a, b = exact_matmul(x.dual.T, features_x), exact_matmul(y.dual.T, features_y)
    penalty = regularisation * MASKS[mask](x.eigenvalues, y.eigenvalues)
    cross = exact_matmul(b, a.T)
    grams = jnp.stack([exact_matmul(a, a.T), exact_matmul(b, b.T)])
    ridge = _RELATIVE_RIDGE * jnp.diagonal(grams, axis1=1, axis2=2)[:, None, :] + _ABSOLUTE_RIDGE
    maps = _solve_rows(batched, grams, jnp.stack([penalty, penalty.T]) + ridge, jnp.stack([cross, cross.T]))
    return maps[0], maps[1]


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _solve_rows(
    batched: bool,
    grams: Float[Array, "2 k k"],
    diagonals: Float[Array, "2 k k"],
    targets: Float[Array, "2 k k"],
) -> Float[Array, "2 k k"]:
    """Row i of result m solves (grams[m] + diag(diagonals[m, i])) c = targets[m, i]."""
    return _solve_forward(batched, grams, diagonals, targets)[0]


def _solve_forward(
    batched: bool, grams: Array, diagonals: Array, targets: Array
) -> tuple[Array, tuple[Array, Array]]:
    def factor_and_solve(grams: Array, side: Array, diagonal: Array, target: Array) -> tuple[Array, Array]:
        # The Gram matrix is symmetric, and its transpose is already in LAPACK's column order.
        system = grams[side].T + diagonal[:, None] * jnp.eye(len(diagonal), dtype=diagonal.dtype)
        upper = lax.linalg.cholesky(system, symmetrize_input=False).T
        return _substitute(upper, target), upper

    k = grams.shape[-1]
    rows = (jnp.repeat(jnp.arange(2), k), diagonals.reshape(-1, k), targets.reshape(-1, k))
    solution, factors = _for_each_system(factor_and_solve, (grams,), rows, batched)
    solution = solution.reshape(targets.shape)
    return solution, (factors, solution)


def _solve_backward(
    batched: bool, saved: tuple[Array, Array], cotangent: Array
) -> tuple[Array, Array, Array]:
    """The implicit gradient: one more substitution with the factors of the forward pass."""
    factors, solution = saved
    rows = (factors, cotangent.reshape(len(factors), -1))
    adjoint = _for_each_system(_substitute, (), rows, batched).reshape(cotangent.shape)
    return -exact_matmul(adjoint.mT, solution), -adjoint * solution, adjoint


_solve_rows.defvjp(_solve_forward, _solve_backward)


def _substitute(upper: Float[Array, "k k"], target: Float[Array, " k"]) -> Float[Array, " k"]:
    # LAPACK solves for one row faster than for one column.
    solve = partial(lax.linalg.triangular_solve, upper.T, left_side=False, lower=True)
    return solve(solve(target[None, :], transpose_a=True))[0]


def _for_each_system(
    function: Callable[..., T], shared: tuple[Array, ...], rows: tuple[Array, ...], batched: bool
) -> T:
    """Maps `function(*shared, *row)` over the rows: as one batch on accelerators, one by one on a CPU.

    A batched LAPACK call waits inside XLA's thread pool for other threads of that pool, so two at once
    deadlock on two cores; on very many cores it overruns OpenBLAS's buffers. Unbatched calls do neither,
    also under vmap and with several CPU devices, and each system stays in cache.
    """

    def one_by_one(shared: tuple[Array, ...], rows: tuple[Array, ...]) -> T:
        return lax.map(lambda row: function(*shared, *row), rows)

    def together(shared: tuple[Array, ...], rows: tuple[Array, ...]) -> T:
        return jax.vmap(partial(function, *shared))(*rows)

    if batched:
        return together(shared, rows)
    return lax.platform_dependent(shared, rows, cpu=sequential_vmap(one_by_one), default=together)
