"""How a surface lies in space around each vertex, in numbers that no rotation or reflection changes.

Unlike a spectral descriptor, they hardly change where limbs have merged or far from a cut.
"""

import numpy as np
from jaxtyping import Float

from syncdiff_jax.geometry.operators import ENCODER_EIGENPAIRS, Operators
from syncdiff_jax.geometry.tangent import normals_of

# At unit area: from the width of a wrist to that of the trunk and beyond.
_RADII = (0.025, 0.05, 0.1, 0.2, 0.4)
_TIMES = (1e-3, 4e-3, 1.6e-2)
CHANNELS = 11 * len(_RADII) + 3 * len(_TIMES)
_BLOCK = 256


def extrinsic_signature(operators: Operators) -> Float[np.ndarray, "n c"]:
    points, mass = operators.vertices.astype(float), operators.mass.astype(float)
    points = points - mass @ points / mass.sum()
    # The cells below then follow the shape, however it stands.
    axes = np.linalg.eigh((points.T * mass) @ points)[1]
    points, normals = points @ axes, normals_of(operators.mesh, operators.edges) @ axes
    columns = [column for radius in _RADII for column in _in_space(points, normals, mass, radius)]
    basis, eigenvalues = operators.basis[:, :ENCODER_EIGENPAIRS], operators.eigenvalues[:ENCODER_EIGENPAIRS]
    coefficients = basis.T @ (mass[:, None] * np.hstack([points, normals])).astype(np.float32)
    for time in _TIMES:
        core, mean_normal = np.hsplit(basis @ (np.exp(-time * eigenvalues)[:, None] * coefficients), 2)
        outward = (points - core) / np.sqrt(time)
        columns += [np.vecdot(outward, normals), _lengths(outward), 2 * _lengths(mean_normal)]
    return np.stack(columns, axis=1, dtype=np.float32)


def _in_space(
    points: Float[np.ndarray, "n 3"], normals: Float[np.ndarray, "n 3"], mass: np.ndarray, radius: float
) -> list[Float[np.ndarray, " n"]]:
    """From the area, mean position, mean normal and covariance of the surface under a Gaussian."""
    points = points / radius
    squares = (points[:, :, None] * points[:, None, :]).reshape(-1, 9)
    moments = mass[:, None] * np.column_stack([np.ones(len(points)), points, normals, squares])
    # A cell of the Gaussian's width stands for its vertices, so the cost is linear in their number.
    grid = (np.rint(points) - np.rint(points).min(axis=0)).astype(np.int64).T
    cells = np.unique(np.ravel_multi_index(grid, grid.max(axis=1) + 1), return_inverse=True)[1]
    sums = np.stack([np.bincount(cells, column) for column in moments.T], axis=1)
    centres = sums[:, 1:4] / np.maximum(sums[:, :1], 1e-30)
    left, right = (_with_half_square(each) for each in (points, centres))
    right, sums = right[:, [0, 1, 2, 4, 3]].T.copy(), sums.astype(np.float32)
    blocks = np.array_split(left, -(-len(left) // _BLOCK))
    # The floor keeps subnormal numbers out of the product.
    totals = np.vstack([np.exp(np.maximum(block @ right, -30)) @ sums for block in blocks]).astype(float)
    area = np.maximum(totals[:, 0], 1e-30)
    mean, normal, second = np.hsplit(totals[:, 1:] / area[:, None], [3, 6])
    spread, offset = second.reshape(-1, 3, 3) - mean[:, :, None] * mean[:, None, :], mean - points
    return [
        2 * np.log(area / (2 * np.pi * radius**2) + 0.05),
        *(2 * np.vecdot(*both) for both in ((offset, normals), (normal, normals), (offset, normal))),
        *(2 * _lengths(each) for each in (offset, normal)),
        *(3 * np.linalg.eigvalsh(spread).T - 1.5),
        *(3 * np.einsum("ni,nij,nj->n", each, spread, each) for each in (normals, offset)),
    ]


def _with_half_square(points: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, "n 5"]:
    return np.column_stack([points, -np.vecdot(points, points) / 2, np.ones(len(points))]).astype(np.float32)


def _lengths(vectors: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, " n"]:
    return np.linalg.norm(vectors, axis=1)
