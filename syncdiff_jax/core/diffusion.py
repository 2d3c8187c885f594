"""Heat diffusion and Dirichlet energy on a shape."""

import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Float

from syncdiff_jax.core.linalg import exact_matmul
from syncdiff_jax.core.shape import Shape


def heat_decay(shape: Shape, times: Float[Array, " c"]) -> Float[Array, "k c"]:
    """exp(−λt) for each eigenvalue and each time."""
    return jnp.exp(-shape.eigenvalues[:, None] * times[None, :])


def diffuse(shape: Shape, signal: Float[Array, "n c"], times: Float[Array, " c"]) -> Float[Array, "n c"]:
    """Φ exp(−Λt) Φ† u, for each channel u and its own time t.

    What the truncated basis cannot hold is lost at once, so t = 0 is a projection and not the identity.
    """
    return shape.from_basis(heat_decay(shape, times) * shape.to_basis(signal))


def diffuse_backward_euler(
    shape: Shape, signal: Float[Array, "n c"], times: Float[Array, " c"]
) -> Float[Array, "n c"]:
    """One implicit step, (M + tL)⁻¹ M u, for each channel u and its own time t.

    It keeps every frequency and agrees with `diffuse` to first order in t. It is solved by conjugate
    gradients on the edges, so it needs a whole mesh prepared with them.
    """
    if shape.edges is None or shape.edge_weights is None:
        raise ValueError("backward-Euler diffusion needs a whole mesh prepared with its edges")
    tails, heads, weights = shape.edges[:, 0], shape.edges[:, 1], shape.edge_weights[:, None]
    # The dual is MΦ. Padding gets a unit mass, which keeps the system definite.
    norms = jnp.maximum(jnp.sum(shape.basis**2, axis=1), 1e-30)
    mass = jnp.where(shape.weight > 0, jnp.sum(shape.dual * shape.basis, axis=1) / norms, 1.0)[:, None]

    def system(values: Array) -> Array:
        flow = times[None, :] * weights * (values[tails] - values[heads])
        return (mass * values).at[tails].add(flow).at[heads].add(-flow)

    diagonal = mass + times[None, :] * jnp.zeros_like(mass).at[tails].add(weights).at[heads].add(weights)
    return cg(system, mass * signal, tol=1e-6, maxiter=2000, M=lambda values: values / diagonal)[0]


def dirichlet_energy(shape: Shape, signal: Float[Array, "n c"]) -> Float[Array, " c"]:
    """uᵀLu for each channel u; on a shape without edges, that of u's projection on the basis."""
    if shape.edges is None or shape.edge_weights is None:
        return exact_matmul(shape.eigenvalues, shape.to_basis(signal) ** 2)
    return exact_matmul(shape.edge_weights, (signal[shape.edges[:, 0]] - signal[shape.edges[:, 1]]) ** 2)
