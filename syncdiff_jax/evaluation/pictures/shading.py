"""What shading needs to know about a surface, for the pictures and the page alike."""

import numpy as np
from jaxtyping import Float

from syncdiff_jax.evaluation.pictures.pose import Pose
from syncdiff_jax.geometry.mesh import Mesh


def normal_tensors(mesh: Mesh) -> Float[np.ndarray, "n 3 3"]:
    """The mean of n nᵀ over the unit normals n of the faces around each vertex.

    Times a face's normal, it gives a smooth normal for that face's corner. Unlike a mean of the normals it
    does not depend on the winding, and it keeps sharp edges sharp.
    """
    normals = mesh.face_normals()
    normals = normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
    corners, count = mesh.faces.ravel(), len(mesh.vertices)
    tensors = np.empty((count, 3, 3))
    for i, j in zip(*np.triu_indices(3), strict=True):
        products = np.repeat(normals[:, i] * normals[:, j], 3)
        tensors[:, i, j] = tensors[:, j, i] = np.bincount(corners, products, count)
    return tensors / np.maximum(np.bincount(corners, minlength=count), 1)[:, None, None]


def point_radius(posed: Pose) -> float:
    """The radius of balls that nearly close the gaps in a point cloud; 0 for a mesh."""
    if not posed.mesh.is_point_cloud:
        return 0.0
    from scipy.spatial import KDTree

    sample = posed.body[:: max(1, len(posed.body) // 500)]
    distances, _ = KDTree(posed.body, balanced_tree=False).query(sample, k=[min(7, len(posed.body))])
    return float(np.clip(0.7 * np.median(distances), 0.003, 0.04))
