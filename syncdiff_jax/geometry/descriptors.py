"""The encoder's inputs: wave and heat kernel signatures, positions, normals and extrinsic signatures."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from syncdiff_jax.geometry import extrinsic
from syncdiff_jax.geometry.operators import ENCODER_EIGENPAIRS, Operators
from syncdiff_jax.geometry.sampling import Rows
from syncdiff_jax.geometry.tangent import normals_of

INPUT_CHANNELS = {"wks": 128, "hks": 16, "xyz": 3, "xyzn": 6, "xyzn_wks": 134, "upright": 25}
INPUT_CHANNELS |= {"extrinsic": extrinsic.CHANNELS, "extrinsic_wks": extrinsic.CHANNELS + 128}
# How many of the first channels are vectors that turn with the mesh.
VECTOR_CHANNELS = {"xyz": 3, "xyzn": 6, "xyzn_wks": 6, "upright": 12}
# Beside unit normals, these give positions a like size, and keep WKS's many channels from drowning both.
_POSITION_SCALE, _WKS_SCALE = 3.0, 0.3


def descriptors(
    operators: Operators,
    kind: str,
    log_shifts: Float[np.ndarray, " j"] | float = 0.0,
    rows: Rows | None = None,
) -> Float[np.ndarray, "n c"]:
    """On all vertices, or on `rows`. For `log_shifts`, which only WKS heeds, see `random_log_shifts`."""
    chosen = slice(None) if rows is None else rows.indices
    if kind == "xyz":
        return operators.vertices[chosen]
    if kind == "xyzn":
        mesh = operators.mesh
        return np.hstack(
            [_POSITION_SCALE * mesh.vertices, normals_of(mesh, operators.edges)], dtype=np.float32
        )[chosen]
    if kind == "extrinsic":
        return extrinsic.extrinsic_signature(operators)[chosen]
    if kind.endswith("_wks"):
        return beside_wks(*(descriptors(operators, part, log_shifts, rows) for part in kind.split("_")))
    if kind == "upright":
        points, normals = np.hsplit(descriptors(operators, "xyzn"), 2)
        points = points - operators.mass @ points / operators.mass.sum()
        spread = (points.T * operators.mass) @ points
        spread *= 2 / np.trace(spread)
        return with_heading_invariants(
            np.hstack([points, normals, points @ spread, normals @ spread])[chosen]
        )
    if kind == "hks":
        eigenvalues, squares = _spectrum(rows or operators)
        times = np.logspace(-2, 0, INPUT_CHANNELS["hks"])
        return squares @ np.exp(-np.outer(eigenvalues, times)).astype(np.float32)
    if kind == "wks":
        eigenvalues, squares = _spectrum(rows or operators)
        return _wave_signature(eigenvalues, squares, (rows or operators).mass, log_shifts)
    raise ValueError(f"unknown input {kind!r}; choose from {', '.join(INPUT_CHANNELS)}")


def beside_wks(
    others: Float[np.ndarray, "n c"], waves: Float[np.ndarray, "n 128"]
) -> Float[np.ndarray, "n d"]:
    return np.hstack([others, _WKS_SCALE * waves])


def with_shifted_wks(kind: str, shape: Any, log_shifts: Float[Any, " j"]) -> Float[Any, "n c"]:
    """A `Shape`'s inputs as they would be with these `log_shifts`, inside a compiled step."""
    if not kind.endswith("wks"):
        return shape.inputs
    count = len(log_shifts)
    waves = _wave_signature(shape.eigenvalues[:count], shape.basis[:, :count] ** 2, shape.mass, log_shifts)
    return shape.inputs.at[:, -waves.shape[1] :].set(waves if kind == "wks" else _WKS_SCALE * waves)


def lowest_energies(kind: str, count: int) -> range:
    """The channels of an input that hold WKS's lowest `count` energies, if it has WKS."""
    first = INPUT_CHANNELS[kind] - INPUT_CHANNELS["wks"]
    return range(first, first + count) if kind.endswith("wks") else range(0)


def turn_vectors(values: Float[Any, "n c"], kind: str, rotation: Float[Any, "3 3"]) -> Float[Any, "n c"]:
    """The descriptors of the turned mesh, for NumPy's or JAX's arrays. Rows are multiplied by `rotation`."""
    count = VECTOR_CHANNELS.get(kind, 0)
    turned = (values[:, :count].reshape(-1, 3) @ rotation).reshape(len(values), count)
    if kind == "upright":
        return with_heading_invariants(turned)
    return turned.__array_namespace__().concat([turned, values[:, count:]], axis=1)


def with_heading_invariants(vectors: Float[Any, "n 12"]) -> Float[Any, "n 25"]:
    """Adds what no turn about y changes: the reach from that axis, and level dot and cross products.

    The vectors are the position, the normal, and both times the covariance, which shows the long axis.
    """
    x, z = vectors[:, 0::3], vectors[:, 2::3]
    i, j = np.tril_indices(4, -1)
    reach = (x[:, :1] ** 2 + z[:, :1] ** 2) ** 0.5
    dots, crosses = x[:, i] * x[:, j] + z[:, i] * z[:, j], x[:, i] * z[:, j] - z[:, i] * x[:, j]
    return vectors.__array_namespace__().concat([vectors, reach, dots, crosses], axis=1)


def random_log_shifts(seed: Sequence[int], jitter: float, eigenpairs: int) -> Float[np.ndarray, " j"]:
    """Changes to log λ such as another body would bring: a shared one, and one each that falls with λ."""
    rng, count = np.random.default_rng(seed), min(eigenpairs, ENCODER_EIGENPAIRS)
    return jitter * (rng.normal() / 2 + rng.normal(size=count) / np.sqrt(1 + np.arange(count) / 8))


def _spectrum(rows: Operators | Rows) -> tuple[Float[np.ndarray, " j"], Float[np.ndarray, "n j"]]:
    """The eigenvalues that descriptors use, and the squares of their functions."""
    return rows.eigenvalues[:ENCODER_EIGENPAIRS].astype(np.float64), rows.basis[:, :ENCODER_EIGENPAIRS] ** 2


def _wave_signature(
    eigenvalues: Float[Any, " j"], squares: Float[Any, "n j"], mass: Float[Any, " n"], log_shifts: Any
) -> Float[Any, "n c"]:
    """For NumPy's or JAX's arrays."""
    xp, count = eigenvalues.__array_namespace__(), INPUT_CHANNELS["wks"]
    # Gaussians in log λ. They start at the first nonzero eigenvalue, as each component has a zero one.
    nonzero = eigenvalues > 1e-5
    logs = xp.log(xp.where(nonzero, eigenvalues, eigenvalues[nonzero.argmax()]))
    sigma = 7 * (logs[-1] - logs[0]) / count
    energies = xp.linspace(logs[0] + 2 * sigma, logs[-1] - 2 * sigma, count)
    exponents = (energies[None, :] - (logs + log_shifts)[:, None]) ** 2 / (2 * sigma**2)
    filters = xp.exp(-exponents) * nonzero[:, None]
    filters /= filters.sum(axis=0, keepdims=True)
    # Tails this small change nothing in float32, and as subnormal numbers they would slow the product.
    signature = squares @ xp.where(filters > 1e-20, filters, 0).astype(np.float32)
    # Each channel has unit norm over the surface, which samples estimate by their own areas.
    return signature / xp.sqrt(mass @ signature**2)[None, :]
