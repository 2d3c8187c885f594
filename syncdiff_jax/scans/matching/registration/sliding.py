"""Moving a finished registration along the surface that it lies on."""

from dataclasses import replace

import numpy as np
import scipy.sparse
from jaxtyping import Float
from scipy.sparse import csgraph

from syncdiff_jax.geometry.eigenbasis import factorised
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.surface_points import points_near
from syncdiff_jax.scans.matching.registration.non_rigid_icp import Anchors, NonRigidIcp, Registration
from syncdiff_jax.scans.matching.registration.unfolding import unfolded

# At unit area. A vertex that is farther from the surface only moves along with its neighbours.
_TOUCHING = 1e-5
# At unit area: the least length over which a landmark's pull spreads, and a miss that is none.
_REACH, _MET = 0.02, 1e-6
_ROUNDS = 8
# Two landmarks on one spot of Y, with different partners, meet halfway.
_RIDGE = 1e-6


def slid(icp: NonRigidIcp, fit: Registration, steps: Float[np.ndarray, "n 3"]) -> Registration:
    """Each vertex takes a short step, and stays on X if it was there. The way back is left to `relinked`."""
    surface, points = icp.x.operators.mesh, fit.points + steps
    touches = np.linalg.norm(fit.on_x.blend(surface.vertices) - fit.points, axis=1) < _TOUCHING
    on_x = points_near(surface, points, fit.on_x.nearest_vertices)
    return replace(fit, points=np.where(touches[:, None], on_x.blend(surface.vertices), points), on_x=on_x)


def without_folds(icp: NonRigidIcp, fit: Registration) -> Registration:
    faces = icp.y.operators.mesh.faces[:, :: -1 if icp.y.is_reflected else 1]
    points, on_x = unfolded(Mesh(fit.points, faces), fit.on_x, icp.x.operators.mesh, icp.x.fine.on_boundary)
    return replace(fit, points=points, on_x=on_x)


def relinked(icp: NonRigidIcp, fit: Registration) -> Registration:
    """Finds X's vertices on Y again."""
    moved, on_y = Mesh(fit.points, icp.y.operators.mesh.faces), fit.on_y
    # One walk takes only a few steps.
    for _ in range(2):
        on_y = points_near(moved, icp.x.operators.mesh.vertices, on_y.nearest_vertices)
    return replace(fit, on_y=on_y)


def pinned(icp: NonRigidIcp, fit: Registration, anchors: Anchors) -> Registration:
    """A last smooth correction, after which each guide landmark lies where it was put.

    The misses are interpolated by the kernel (M + reach² L)⁻¹ M (M + reach² L)⁻¹ of Y's surface.
    """
    spots, goals, y = anchors.on_y, anchors.on_x.blend(icp.x.operators.mesh.vertices), icp.y.fine
    # A far miss spreads as far, or it would fold the surface.
    reach = max(_REACH, float(np.linalg.norm(goals - spots.blend(fit.points), axis=1).max()))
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
        misses = goals - spots.blend(fit.points)
        if np.abs(misses).max() < _MET:
            break
        fit = slid(icp, fit, kernel @ (inverse @ misses))
    return relinked(icp, fit)
