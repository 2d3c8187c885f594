"""The encoder's inputs: wave and heat kernel signatures, or positions."""

import numpy as np
from jaxtyping import Float

from syncdiff_jax.geometry.operators import ENCODER_EIGENPAIRS, Operators

INPUT_CHANNELS = {"wks": 128, "hks": 16, "xyz": 3}


def descriptors(operators: Operators, kind: str) -> Float[np.ndarray, "n c"]:
    if kind == "xyz":
        return operators.vertices
    eigenvalues = operators.eigenvalues[:ENCODER_EIGENPAIRS].astype(np.float64)
    squares = operators.basis[:, :ENCODER_EIGENPAIRS] ** 2
    if kind == "hks":
        times = np.logspace(-2, 0, INPUT_CHANNELS["hks"])
        return squares @ np.exp(-np.outer(eigenvalues, times)).astype(np.float32)
    if kind == "wks":
        signature = squares @ _wave_filters(eigenvalues).astype(np.float32)
        return signature / np.sqrt(operators.mass @ signature**2)
    raise ValueError(f"unknown input {kind!r}; choose from {', '.join(INPUT_CHANNELS)}")


def _wave_filters(eigenvalues: Float[np.ndarray, " k"]) -> Float[np.ndarray, "k c"]:
    """Gaussians in log λ. They start at the first nonzero eigenvalue, as each component has a zero one."""
    count = INPUT_CHANNELS["wks"]
    nonzero = eigenvalues > 1e-5
    logs = np.log(np.where(nonzero, eigenvalues, eigenvalues[nonzero][0]))
    sigma = 7 * (logs[-1] - logs[0]) / count
    energies = np.linspace(logs[0] + 2 * sigma, logs[-1] - 2 * sigma, count)
    exponents = (energies[None, :] - logs[:, None]) ** 2 / (2 * sigma**2)
    filters = np.exp(-exponents) * nonzero[:, None]
    # Tails this small change nothing in float32, and as subnormal numbers they would slow the product.
    filters /= filters.sum(axis=0)
    return np.where(filters > 1e-20, filters, 0)
