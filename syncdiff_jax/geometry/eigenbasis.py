"""The lowest eigenpairs of LΦ = MΦΛ, by shift-invert."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Float

Eigenpairs = tuple[Float[np.ndarray, " k"], Float[np.ndarray, "n k"]]
Operator = Callable[[np.ndarray], np.ndarray]

_BLOCK = 8
_TOLERANCE = 1e-7  # Residual against the eigenvalue: below what float32 storage keeps.


def lowest_eigenpairs(laplacian: scipy.sparse.csr_array, mass: Float[np.ndarray, " n"], k: int) -> Eigenpairs:
    """Ascending eigenvalues, clipped at zero, and eigenvectors with ΦᵀMΦ = I."""
    root = np.sqrt(mass)[:, None]
    n = len(mass)
    # L is singular. A shift near its first nonzero eigenvalue makes it definite at any scale.
    shift = 1 / mass.sum()
    factors = scipy.sparse.linalg.splu(
        (laplacian + scipy.sparse.diags_array(shift * mass)).tocsc(),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )

    def inverse(block: np.ndarray) -> np.ndarray:
        return root * factors.solve(root * block.reshape(n, -1))

    if n < _largest_subspace(k) + 2 * _BLOCK:
        values, vectors = scipy.linalg.eigh(inverse(np.eye(n)), subset_by_index=(n - k, n - 1))
    else:
        values, vectors = _block_lanczos(inverse, n, k) or _arpack(inverse, n, k)
    vectors = vectors[:, ::-1] / root
    # Fixed signs make the result a function of the mesh alone.
    vectors *= np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(k)])
    return np.maximum(1 / values[::-1] - shift, 0), vectors


def _largest_subspace(k: int) -> int:
    return (4 * k // _BLOCK + 24) * _BLOCK


def _block_lanczos(operator: Operator, n: int, k: int) -> Eigenpairs | None:
    """The k largest eigenpairs, or None where the iteration cannot vouch for them.

    Blocks turn the orthogonalisation into matrix products, which ARPACK's single vectors cannot use.
    """
    limit = _largest_subspace(k)
    rows = np.empty((limit + _BLOCK, n))
    projected = np.zeros((limit + _BLOCK, limit))
    rows[:_BLOCK] = np.linalg.qr(np.random.default_rng(0).standard_normal((n, _BLOCK)))[0].T
    next_check = 2.6 * k + 10 * _BLOCK
    for end in range(_BLOCK, limit + 1, _BLOCK):
        current = slice(end - _BLOCK, end)
        block = np.ascontiguousarray(operator(rows[current].T).T)
        # The three-term recurrence, then one pass against everything for what rounding lets back in.
        for known in (slice(max(end - 2 * _BLOCK, 0), end), slice(0, end)):
            overlap = block @ rows[known].T
            block -= overlap @ rows[known]
            projected[known, current] += overlap.T
        fresh, coupling = scipy.linalg.qr(block.T, mode="economic", check_finite=False)
        if np.abs(np.diag(coupling)).min() < 1e-7 * np.abs(projected[current, current]).max():
            return None
        rows[end : end + _BLOCK] = fresh.T
        projected[end : end + _BLOCK, current] = coupling
        if end >= min(next_check, limit):
            values, vectors = np.linalg.eigh(projected[:end, :end])
            values, vectors = values[-k:], vectors[:, -k:]
            if (np.linalg.norm(coupling @ vectors[current], axis=0) < _TOLERANCE * values).all():
                # A block finds only as many copies of a repeated eigenvalue as it has vectors.
                saturated = values[_BLOCK - 1 :] < values[: 1 - _BLOCK] * (1 + 1e-6) if k >= _BLOCK else False
                return None if np.any(saturated) else (values, rows[:end].T @ vectors)
            next_check = end + 5 * _BLOCK
    return None


def _arpack(operator: Operator, n: int, k: int) -> Eigenpairs:
    wrapped = scipy.sparse.linalg.LinearOperator((n, n), matvec=operator, dtype=np.float64)
    return scipy.sparse.linalg.eigsh(wrapped, k=k, v0=np.random.default_rng(0).standard_normal(n))
