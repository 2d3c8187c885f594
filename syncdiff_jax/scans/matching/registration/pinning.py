"""A last smooth correction, after which each guide landmark lies where it was put."""

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from syncdiff_jax.geometry.eigenbasis import factorised
from syncdiff_jax.scans.matching.registration.non_rigid_icp import Anchors, NonRigidIcp, Registration
from syncdiff_jax.scans.matching.registration.sliding import relinked, slid

# At unit area: the least length over which a correction spreads, and a miss that is none.
_REACH, _MET = 0.02, 1e-6
_ROUNDS = 8
# Two landmarks on one spot of Y, with different partners, meet halfway.
_RIDGE = 1e-6


def pinned(icp: NonRigidIcp, laid: Registration, anchors: Anchors) -> Registration:
    """The misses are interpolated by the kernel (M + reach² L)⁻¹ M (M + reach² L)⁻¹ of Y's surface."""
    spots, goals, y = anchors.on_y, anchors.on_x.blend(icp.x.operators.mesh.vertices), icp.y.fine
    # A far miss spreads as far, or it would fold the surface.
    reach = max(_REACH, float(np.linalg.norm(goals - spots.blend(laid.points), axis=1).max()))
    mass = y.mass.astype(np.float64)
    solve = factorised(
        scipy.sparse.diags_array(mass) + reach**2 * csgraph.laplacian(y.links, dtype=np.float64)
    )
    sources = np.zeros((len(mass), len(goals)))
    np.add.at(sources, (spots.corners, np.arange(len(goals))[:, None]), spots.weights)
    kernel = solve(mass[:, None] * solve(sources))
    gram = spots.blend(kernel)
    inverse = np.linalg.inv(gram + _RIDGE * np.diag(gram.diagonal()))
    for _ in range(_ROUNDS):
        misses = goals - spots.blend(laid.points)
        if np.abs(misses).max() < _MET:
            break
        laid = slid(icp, laid, kernel @ (inverse @ misses))
    return relinked(icp, laid)
