"""Sliding a registration along the surface until like normals and curvatures meet, as optical flow does.

Closest points fix only the distance to the surface. Along it, a stiff template keeps its own proportions,
and so a study loses part of its specimens' variation.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float
from scipy.sparse import csgraph

from syncdiff_jax.geometry.eigenbasis import factorised
from syncdiff_jax.geometry.mesh import unit
from syncdiff_jax.geometry.two_level import MIRROR, DeformationGraph, TwoLevelSurface
from syncdiff_jax.scans.matching.registration.non_rigid_icp import NonRigidIcp, Registration
from syncdiff_jax.scans.matching.registration.sliding import relinked, slid, without_folds

# Lengths are at unit area. Features are blurred over this one, first four times and then once.
_BLUR, _BLURS, _ROUNDS = 0.008, (4, 1), 6
# Beside curvatures of unit spread.
_NORMALS = 2.0
# The length over which a pull spreads, and that over which the normals' rotation is averaged.
_REACH, _ROTATION_REACH = 0.011, 0.2
# A surface that lies this far from its best affine image has moved its limbs, and its normals say little.
_POSED = 0.07
# Shapes that differ little across the surface differ little along it. This near, the pull is about halved.
_ALIKE = 0.004


class _Features(NamedTuple):
    """Two principal curvatures and the normal."""

    values: Float[np.ndarray, "n 5"]
    gradients: Float[np.ndarray, "n 5 3"]


def following_features(icp: NonRigidIcp, fit: Registration) -> Registration:
    """Gauss–Newton steps on Σ mass |X's features − Y's|², with Cauchy's weights and a smooth displacement."""
    x, y = icp.x, icp.y
    if not (len(x.operators.faces) and len(y.operators.faces)) or (bend := _off_affine(y.fine, fit)) > _POSED:
        return fit
    patches, laplacian = y.fine.patches, csgraph.laplacian(y.coarse.links, dtype=np.float64)
    rotations = (MIRROR @ fit.frames if y.is_reflected else fit.frames).reshape(-1, 9)
    averaging = factorised(scipy.sparse.diags_array(y.coarse.mass) + _ROTATION_REACH**2 * laplacian)
    rotations = (patches @ averaging(patches.T @ (y.fine.mass[:, None] * rotations))).reshape(-1, 3, 3)
    staying, start = scipy.sparse.diags_array((_ALIKE / (bend + 1e-9)) ** 2 * y.coarse.mass), fit.points
    shifts, blocks = np.zeros(3 * len(y.samples)), np.arange(len(y.samples) + 1)
    trusted, x_inside = (
        y.fine.mass * fit.overlap.on_y * ~y.fine.on_boundary,
        fit.overlap.on_x * ~x.fine.on_boundary,
    )
    for theirs, own in zip(_features(x), _features(y), strict=True):
        wanted = np.c_[
            own.values[:, :2], _NORMALS * unit(np.einsum("na,nab->nb", own.values[:, 2:], rotations))
        ]
        for _ in range(_ROUNDS):
            found, gradients = map(fit.on_x.blend, theirs)
            misses = wanted - found
            weights = trusted * fit.on_x.blend(x_inside) / (1 + np.vecdot(misses, misses))
            pulls = patches.T @ (weights[:, None] * np.einsum("nca,nc->na", gradients, misses))
            holds = patches.T @ (weights[:, None] * (gradients.mT @ gradients).reshape(-1, 9))
            prior = _REACH**2 * _resisting(y.coarse.links, start[y.samples], fit.points[y.samples]) + staying
            # Against the features' own hold, so that smooth and rugged kinds are equally stiff.
            stiffness = (holds[:, ::4].sum() + 1e-9) * scipy.sparse.kron(prior, np.eye(3))
            system = stiffness + scipy.sparse.bsr_array((holds.reshape(-1, 3, 3), blocks[:-1], blocks))
            step = factorised(system)(pulls.ravel() - stiffness @ shifts)
            shifts += step
            steps, normals = patches @ step.reshape(-1, 3), unit(found[:, 2:])
            fit = slid(icp, fit, steps - normals * np.vecdot(steps, normals)[:, None])
    return relinked(icp, without_folds(icp, fit))


def _resisting(
    links: scipy.sparse.csr_array, before: Float[np.ndarray, "m 3"], now: Float[np.ndarray, "m 3"]
) -> scipy.sparse.csr_array:
    """The Laplacian of links that stiffen as they shorten, or a place that has no like would be crushed."""
    each = links.tocoo().astype(np.float64)
    was, has = (
        np.linalg.norm(points[each.row] - points[each.col], axis=1) + 1e-9 for points in (before, now)
    )
    each.data *= np.clip(was / has, 1, 3) ** 4
    return csgraph.laplacian(each).tocsr()


def _off_affine(rest: DeformationGraph, fit: Registration) -> float:
    terms = np.c_[rest.points, np.ones(len(rest.points))]
    misses = terms @ np.linalg.lstsq(terms, fit.points)[0] - fit.points
    return float(np.sqrt(np.average(np.vecdot(misses, misses), weights=rest.mass)))


# The template's, in either side, serve a whole collection.
@lru_cache(4)
def _features(surface: TwoLevelSurface) -> list[_Features]:
    net, faces, levels = surface.fine, surface.operators.faces, []
    edges, weights = surface.operators.edges, np.maximum(surface.operators.edge_weights, 0)
    links = scipy.sparse.csr_array((weights, tuple(edges.T)), (len(net.mass),) * 2)
    solve = factorised(
        scipy.sparse.diags_array(net.mass)
        + _BLUR**2 / 2 * csgraph.laplacian(links + links.T, dtype=np.float64)
    )
    corners = net.points[faces].astype(np.float64)
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    slopes = np.cross(unit(normals)[:, None], np.roll(corners, 1, axis=1) - np.roll(corners, 2, axis=1))
    around = scipy.sparse.csr_array((np.ones(faces.size), (faces.ravel(), np.arange(faces.size) // 3)))
    areas = around @ np.linalg.norm(normals, axis=1) + 1e-20

    def gradients(values: Float[np.ndarray, "n c"]) -> Float[np.ndarray, "n c 3"]:
        return (around @ (values[faces].mT @ slopes).reshape(len(faces), -1) / areas[:, None]).reshape(
            *values.shape, 3
        )

    def blurred(values: Float[np.ndarray, "n c"], times: int) -> Float[np.ndarray, "n c"]:
        for _ in range(times):
            values = solve(net.mass[:, None] * values)
        return values

    for times in _BLURS:
        smooth = unit(blurred(net.normals.astype(np.float64), times))
        bending = gradients(smooth)
        total = np.trace(bending, axis1=1, axis2=2)
        apart = np.sqrt(np.maximum(((bending + bending.mT) ** 2).sum(axis=(1, 2)) / 2 - total**2, 0))
        curvatures = blurred(np.c_[total + apart, total - apart], times)
        curvatures -= np.average(curvatures, 0, net.mass)
        spread = np.sqrt(np.average(curvatures**2, 0, net.mass).mean()) + 1e-9
        values = np.c_[2 * np.tanh(curvatures / spread / 2), _NORMALS * smooth]
        levels.append(_Features(values, gradients(values)))
    return levels
