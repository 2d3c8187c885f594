"""The turn that lays one shape roughly on another, from their surfaces alone."""

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from syncdiff_jax.geometry.operators import Operators

_POINTS, _ROUNDS = 600, 6
_AXIS_SIGNS = ((1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1))

Points = Float[np.ndarray, "m 3"]
Turn = Float[np.ndarray, "3 3"]


def aligning_turn(shape: Operators, reference: Operators) -> Turn:
    """A rotation for `shape`'s rows: the best of iterated closest points from each pairing of principal axes.

    It suits shapes in like poses, such as standing animals, and may still mistake one end for the other.
    """
    (moving, own_axes), (fixed, axes) = _points_and_axes(shape), _points_and_axes(reference)
    fits = [_closest_points_fit(moving, fixed, own_axes * signs @ axes.T) for signs in _AXIS_SIGNS]
    return min(fits, key=lambda fit: fit[0])[1].astype(np.float32)


def _points_and_axes(shape: Operators) -> tuple[Points, Turn]:
    shares = shape.mass.astype(np.float64) / shape.mass.sum(dtype=np.float64)
    centred = shape.vertices - shares @ shape.vertices
    variances, axes = np.linalg.eigh(centred.T * shares @ centred)
    chosen = np.random.default_rng(0).choice(len(shares), _POINTS, p=shares)
    return centred[chosen] / np.sqrt(variances.sum()), axes * np.linalg.det(axes)


def _closest_points_fit(moving: Points, fixed: Points, turn: Turn) -> tuple[float, Turn]:
    in_moving, in_fixed = KDTree(moving), KDTree(fixed)
    for _ in range(_ROUNDS):
        (gaps, on_fixed), (back_gaps, on_moving) = (
            in_fixed.query(moving @ turn),
            in_moving.query(fixed @ turn.T),
        )
        ends = np.vstack([fixed[on_fixed], fixed]), np.vstack([moving, moving[on_moving]])
        turn = Rotation.align_vectors(*ends)[0].as_matrix().T
    return float(np.mean(gaps**2 + back_gaps**2)), turn
