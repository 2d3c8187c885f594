"""Turning a mesh to face the viewer, whatever its unit, offset and orientation."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from syncdiff_jax.mesh import Mesh

# A principal axis within 35° of one of the file's axes counts as that axis.
_NEARLY_PARALLEL = np.cos(np.radians(35))
# Anything this many times farther out than nine tenths of the shape is a stray.
_STRAY_DISTANCE = 5.0
_FAR = 1e4


@dataclass(frozen=True, eq=False)
class Pose:
    """A mesh in the viewer's frame: x to the right, y up, z towards the eye, its body in the unit ball."""

    mesh: Mesh
    """Every vertex in its own order, and only the faces that have an area."""
    body: Float[np.ndarray, "b 3"]
    """The vertices that a picture should frame: no unreferenced ones, no strays."""
    centroid: Float[np.ndarray, " 3"]
    covariance: Float[np.ndarray, "3 3"]


def pose(mesh: Mesh) -> Pose:
    """Stands the mesh upright with its broad side to the viewer. It is never mirrored."""
    points, faces, weights = _weighted_points(mesh)
    in_body = _is_in_body(points, weights)
    centroid = np.average(points[in_body], axis=0, weights=weights[in_body])
    points = points - centroid
    body, weights = points[in_body], weights[in_body] / weights[in_body].sum()
    covariance = (body.T * weights) @ body
    rotation = _view_rotation(body, weights, covariance)
    body = body @ rotation.T
    middle = (body.min(axis=0) + body.max(axis=0)) / 2
    radius = np.linalg.norm(body - middle, axis=1).max() or 1.0
    vertices = np.clip((points @ rotation.T - middle) / radius, -_FAR, _FAR)
    covariance = rotation @ covariance @ rotation.T / radius**2
    return Pose(Mesh(vertices, faces), vertices[in_body], -middle / radius, covariance)


def _weighted_points(
    mesh: Mesh,
) -> tuple[Float[np.ndarray, "n 3"], Int[np.ndarray, "f 3"], Float[np.ndarray, " n"]]:
    """The vertices at about unit size, the faces with an area, and each vertex's share of the shape."""
    points = mesh.vertices.astype(np.float64)
    used = points if mesh.is_point_cloud else points[mesh.faces[:, 0]]
    middle = np.median(used, axis=0)
    points = (points - middle) / (np.quantile(np.abs(used - middle).max(axis=1), 0.9) or 1.0)
    points = np.clip(points, -1e30, 1e30)
    areas = Mesh(points, mesh.faces).face_areas()
    faces, areas = mesh.faces[areas > 0], areas[areas > 0]
    if len(faces) == 0:
        return points, faces, np.ones(len(points))
    return points, faces, np.bincount(faces.ravel(), np.repeat(areas, 3), len(points))


def _is_in_body(points: Float[np.ndarray, "n 3"], weights: Float[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
    used = weights > 0
    distances = np.linalg.norm(points - np.median(points[used], axis=0), axis=1)
    # By count and by area: a finely meshed detail must not make the rest look like strays.
    capped = np.minimum(weights[used], np.quantile(weights[used], 0.99))
    reach = max(
        np.quantile(distances[used], 0.9),
        np.quantile(distances[used], 0.9, weights=capped, method="inverted_cdf"),
    )
    return used & (distances <= _STRAY_DISTANCE * reach)


def _view_rotation(
    body: Float[np.ndarray, "b 3"], weights: Float[np.ndarray, " b"], covariance: Float[np.ndarray, "3 3"]
) -> Float[np.ndarray, "3 3"]:
    """The rows are the directions right, up and towards the eye, in the file's frame."""
    x, y, z = np.eye(3)
    _, middle, long = np.linalg.eigh(covariance).eigenvectors.T
    # Files seldom have x up, so a shape that is long in x lies flat, as an animal or a car does.
    lies_flat = abs(long @ x) > _NEARLY_PARALLEL
    tall = middle if lies_flat else long
    up = next((axis for axis in (y, z) if abs(tall @ axis) > _NEARLY_PARALLEL), None)
    if up is None or lies_flat:
        up = tall if up is None else up
        # Legs are thinner than the trunk, so the surface trails off downwards.
        up = -up if weights @ (body @ up) ** 3 > 0 else up

    across = np.linalg.svd(up[None]).Vh[1:]
    variances, directions = np.linalg.eigh(across @ covariance @ across.T)
    # A person who reaches forward is a little broader in profile, and still best seen from the front.
    if abs(up @ x) < 1e-9 and covariance[0, 0] > 0.45 * variances[1]:
        front = np.cross(x, up)
    else:
        front = directions[:, 0] @ across
    # By custom, the front is +z where y is up, and -y where z is up.
    front = front if front @ (z - y + 0.1 * x) >= 0 else -front
    return np.stack([np.cross(up, front), up, front])
