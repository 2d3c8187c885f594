"""Moving a finished registration along the surface that it lies on."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.surface_points import points_near
from syncdiff_jax.scans.matching.registration.non_rigid_icp import NonRigidIcp, Registration
from syncdiff_jax.scans.matching.registration.unfolding import unfolded

# At unit area. A vertex that is farther from the surface only moves along with its neighbours.
_TOUCHING = 1e-5


def slid(icp: NonRigidIcp, laid: Registration, steps: Float[np.ndarray, "n 3"]) -> Registration:
    """Each vertex takes a short step, and stays on X if it was there. The way back is left to `relinked`."""
    surface, points = icp.x.operators.mesh, laid.points + steps
    touches = np.linalg.norm(laid.on_x.blend(surface.vertices) - laid.points, axis=1) < _TOUCHING
    on_x = points_near(surface, points, laid.on_x.nearest_vertices)
    return replace(laid, points=np.where(touches[:, None], on_x.blend(surface.vertices), points), on_x=on_x)


def without_folds(icp: NonRigidIcp, laid: Registration) -> Registration:
    faces = icp.y.operators.mesh.faces[:, :: -1 if icp.y.is_reflected else 1]
    points, on_x = unfolded(Mesh(laid.points, faces), laid.on_x, icp.x.operators.mesh, icp.x.fine.on_rim)
    return replace(laid, points=points, on_x=on_x)


def relinked(icp: NonRigidIcp, laid: Registration) -> Registration:
    """Finds X's vertices on Y again."""
    moved, on_y = Mesh(laid.points, icp.y.operators.mesh.faces), laid.on_y
    # One walk takes only a few steps.
    for _ in range(2):
        on_y = points_near(moved, icp.x.operators.mesh.vertices, on_y.nearest_vertices)
    return replace(laid, on_y=on_y)
