"""Bending a surface onto a like one: an affine map, plus more and more of its own eigenfunctions."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from syncdiff_jax.geometry.mesh import unit
from syncdiff_jax.geometry.two_level import TwoLevelSurface
from syncdiff_jax.scans.matching.registration.closest_point_term import ClosestPointTerm
from syncdiff_jax.scans.matching.registration.rigid import Similarity

# The eigenfunctions in each round.
_COUNTS = (1, 1, 4, 4, 6, 8, 10, 12, 15, 20, 20, 25)
_FINE_COUNTS = (1, 1, 4, 6, 10, 15, 20, 30, 40, 60, 60)
# The prices of an uneven displacement, and of an affine one.
_ROUGHNESS, _SHEAR = 2e-3, 0.02


def deform_spectrally(
    y: TwoLevelSurface, start: Similarity, contact: ClosestPointTerm, finely: bool = False
) -> Float[np.ndarray, "m 3"]:
    """Where Y's samples end. Each round is a search for closest points, and one least-squares fit."""
    net, rest = y.coarse, start(y.coarse.points)
    centred = rest - net.mass @ rest / net.mass.sum()
    rest_normals = normals = net.normals @ start.rotation
    points = rest
    for count in _FINE_COUNTS if finely else _COUNTS:
        functions = np.hstack([centred, y.rows.basis[:, :count]])
        penalty = np.r_[
            np.full(3, _SHEAR * net.mass @ np.vecdot(centred, centred) / 3),
            _ROUGHNESS * y.rows.eigenvalues[:count] + 1e-6,
        ]
        force, weight = contact.pull(replace(net, points=points, normals=normals))
        system = functions.T * weight @ functions + np.diag(penalty)
        fit = np.linalg.solve(system, functions.T @ (force + weight[:, None] * (points - rest)))
        points = (rest + functions @ fit).astype(np.float32)
        normals = unit(rest_normals @ np.linalg.pinv(np.eye(3) + fit[:3]).T)
    return points
