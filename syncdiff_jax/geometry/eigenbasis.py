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
# Residual against the eigenvalue. Only the last few vectors come near it, and the values err by its square.
_TOLERANCE = 3e-4


def lowest_eigenpairs(laplacian: scipy.sparse.csr_array, mass: Float[np.ndarray, " n"], k: int) -> Eigenpairs:
    """Ascending eigenvalues, clipped at zero, and eigenvectors with ΦᵀMΦ = I."""
    root = np.sqrt(mass)[:, None]
    n = len(mass)
    # By Weyl's law this is a twenty-fifth of the last eigenvalue at any scale. It makes L definite, and keeps
    # the wanted values of the inverse close enough to each other for the iteration to run in float32.
    shift = max(k / 2, 1) / mass.sum()
    solve = factorised(laplacian + scipy.sparse.diags_array(shift * mass))

    def inverse(block: np.ndarray) -> np.ndarray:
        return root * solve(root * block.reshape(n, -1))

    if n < _largest_subspace(k) + 2 * _BLOCK:
        vectors = scipy.linalg.eigh(inverse(np.eye(n)), subset_by_index=(n - k, n - 1))[1]
    else:
        vectors = (_block_lanczos(inverse, n, k) or _arpack(inverse, n, k))[1]
    vectors = vectors[:, ::-1] / root
    # Fixed signs make the result a function of the mesh alone.
    vectors *= np.where(vectors.max(axis=0) < -vectors.min(axis=0), -1, 1)
    values = np.einsum("nk,nk->k", vectors, laplacian @ vectors)
    return np.maximum.accumulate(np.maximum(values, 0)), vectors


def factorised(matrix: scipy.sparse.sparray) -> Operator:
    """Solves with a positive definite matrix."""
    options = {"SymmetricMode": True}
    return scipy.sparse.linalg.splu(
        matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options
    ).solve


def _largest_subspace(k: int) -> int:
    return (4 * k // _BLOCK + 24) * _BLOCK


def _block_lanczos(operator: Operator, n: int, k: int) -> Eigenpairs | None:
    """The k largest eigenpairs, or None where the iteration cannot vouch for them.

    Blocks turn the orthogonalisation into matrix products, which ARPACK's single vectors cannot use.
    """
    limit = _largest_subspace(k)
    rows = np.empty((limit + _BLOCK, n), np.float32)
    projected = np.zeros((limit + _BLOCK, limit), np.float32)
    rows[:_BLOCK] = np.linalg.qr(np.random.default_rng(0).standard_normal((n, _BLOCK)))[0].T
    next_check = 2.45 * k + 9 * _BLOCK
    for end in range(_BLOCK, limit + 1, _BLOCK):
        current = slice(end - _BLOCK, end)
        block = np.ascontiguousarray(operator(rows[current].T).T, np.float32)
        # The three-term recurrence, then one pass against everything for what rounding lets back in.
        for known in (slice(max(end - 2 * _BLOCK, 0), end), slice(0, end)):
            overlap = block @ rows[known].T
            block -= overlap @ rows[known]
            projected[known, current] += overlap.T
        # NumPy's routines, since SciPy's hold the interpreter's lock, and meshes are done in threads.
        wide = block.astype(np.float64)
        gram = wide @ wide.T
        if np.linalg.eigvalsh(gram)[0] < (1e-4 * np.abs(projected[current, current]).max()) ** 2:
            return None
        coupling = np.linalg.cholesky(gram).T
        rows[end : end + _BLOCK] = np.linalg.inv(coupling).T @ wide
        projected[end : end + _BLOCK, current] = coupling
        if end >= min(next_check, limit):
            values, vectors = np.linalg.eigh(projected[:end, :end])
            values, vectors = values[-k:], vectors[:, -k:]
            if (np.linalg.norm(coupling @ vectors[current], axis=0) < _TOLERANCE * values).all():
                # A block finds only as many copies of a repeated eigenvalue as it has vectors.
                saturated = values[_BLOCK - 1 :] < values[: 1 - _BLOCK] * (1 + 1e-5) if k >= _BLOCK else False
                return None if np.any(saturated) else (values, rows[:end].T @ vectors)
            next_check = end + 4 * _BLOCK
    return None


def _arpack(operator: Operator, n: int, k: int) -> Eigenpairs:
    wrapped = scipy.sparse.linalg.LinearOperator((n, n), matvec=operator, dtype=np.float64)
    return scipy.sparse.linalg.eigsh(wrapped, k=k, v0=np.random.default_rng(0).standard_normal(n))
