"""Rotating a mesh to face the viewer, whatever its unit, offset and orientation."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from syncdiff_jax.geometry.mesh import Mesh

# A principal axis within 35° of one of the file's axes counts as that axis.
_NEARLY_PARALLEL = np.cos(np.radians(35))
# Anything this many times farther out than nine tenths of the shape is a stray.
_STRAY_DISTANCE = 5.0
_FAR = 1e4
# A surface whose openings span more than this share of its area has an outside to be seen from.
_OPEN = 0.15
# A similarity that leaves more than this share of the shape's size unexplained is no guide to its rotation.
_WORST_FIT = 0.8


@dataclass(frozen=True, eq=False)
class Frame:
    """The viewer's frame, in a file's coordinates. The rotation's rows are right, up and towards the eye."""

    rotation: Float[np.ndarray, "3 3"]
    origin: Float[np.ndarray, " 3"]
    radius: float

    def place(self, points: Float[np.ndarray, "p 3"]) -> Float[np.ndarray, "p 3"]:
        """A NaN point goes far out of sight."""
        with np.errstate(invalid="ignore", over="ignore"):
            placed = (points - self.origin) @ (self.rotation.T / self.radius)
        return np.nan_to_num(placed, copy=False, nan=_FAR).clip(-_FAR, _FAR)


@dataclass(frozen=True, eq=False)
class Pose:
    """A mesh in the viewer's frame: x to the right, y up, z towards the eye, its body in the unit ball."""

    mesh: Mesh
    """Every vertex in its own order, and only the faces that have an area."""
    body: Float[np.ndarray, "b 3"]
    """The vertices that a picture should frame: no unreferenced ones, no strays."""
    centroid: Float[np.ndarray, " 3"]
    covariance: Float[np.ndarray, "3 3"]
    frame: Frame


def pose(mesh: Mesh, rotation: Float[np.ndarray, "3 3"] | None = None) -> Pose:
    """Stands the mesh upright, with its broad side or its outside to the viewer. It is never mirrored."""
    finite = np.isfinite(mesh.vertices).all(axis=1)
    faces = mesh.faces[finite[mesh.faces].all(axis=1)]
    used = mesh.vertices[faces[:, 0] if len(faces) else finite].astype(np.float64)
    # At about unit size, no area overflows or vanishes.
    median = np.median(used, axis=0)
    size = np.quantile(np.abs(used - median).max(axis=1), 0.9) or 1.0
    points = np.where(finite[:, None], (mesh.vertices - median) / size, 0).clip(-1e30, 1e30)
    areas = Mesh(points, faces).face_areas()
    faces, areas = faces[areas > 0], areas[areas > 0]
    weights = np.bincount(faces.ravel(), np.repeat(areas, 3), len(points)) if len(faces) else 1.0 * finite

    in_body = _is_in_body(points, weights)
    centroid = np.average(points[in_body], axis=0, weights=weights[in_body])
    points -= centroid
    body, weights = points[in_body], weights[in_body] / weights[in_body].sum()
    covariance = (body.T * weights) @ body
    if rotation is None:
        outside = _outside(Mesh(points, faces[in_body[faces].all(axis=1)]))
        rotation = _upright(body, weights, covariance) if outside is None else _facing(outside, covariance)
    body = body @ rotation.T
    middle = (body.min(axis=0) + body.max(axis=0)) / 2
    radius = np.linalg.norm(body - middle, axis=1).max() or 1.0
    frame = Frame(rotation, median + size * (centroid + middle @ rotation), size * radius)
    vertices = frame.place(mesh.vertices)
    covariance = rotation @ covariance @ rotation.T / radius**2
    return Pose(Mesh(vertices, faces), vertices[in_body], -middle / radius, covariance, frame)


def rotation_like(
    other: Pose,
    transform: Float[np.ndarray, "4 4"],
    points: Float[np.ndarray, "p 3"],
    landings: Float[np.ndarray, "p 3"],
) -> Float[np.ndarray, "3 3"] | None:
    """The rotation that stands a shape like `other`, if `transform` brings its points near their landings.

    With a reflection, the two then look like each other's mirror images.
    """
    finite = np.isfinite(points + landings).all(axis=1)
    if not finite.any():
        return None
    gaps = points[finite] @ transform[:3, :3].T + transform[:3, 3] - landings[finite]
    spread = landings[finite] - np.median(landings[finite], axis=0)
    if np.median(np.linalg.norm(gaps, axis=1)) >= _WORST_FIT * np.median(np.linalg.norm(spread, axis=1)):
        return None
    left, _, right = np.linalg.svd(transform[:3, :3])
    rotation = other.frame.rotation @ left @ right
    rotation[0] *= np.sign(np.linalg.det(rotation))
    return rotation


def reach(placed: Float[np.ndarray, "p 3"]) -> float:
    """The radius that a picture needs for points in a frame, leaving out strays. It is at least 1."""
    distances = np.linalg.norm(placed, axis=1)
    return float(distances[distances <= _STRAY_DISTANCE * np.quantile(distances, 0.9)].max(initial=1))


def _is_in_body(points: Float[np.ndarray, "n 3"], weights: Float[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
    used = weights > 0
    distances = np.linalg.norm(points - np.median(points[used], axis=0), axis=1)
    # By count and by area: a finely meshed detail must not make the rest look like strays.
    capped = np.minimum(weights[used], np.quantile(weights[used], 0.99))
    extent = max(
        np.quantile(distances[used], 0.9),
        np.quantile(distances[used], 0.9, weights=capped, method="inverted_cdf"),
    )
    return used & (distances <= _STRAY_DISTANCE * extent)


def _upright(
    body: Float[np.ndarray, "b 3"], weights: Float[np.ndarray, " b"], covariance: Float[np.ndarray, "3 3"]
) -> Float[np.ndarray, "3 3"]:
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


def _outside(centred: Mesh) -> Float[np.ndarray, " 3"] | None:
    """The direction in which an open surface bulges away from its boundary; none for a closed one."""
    normals = centred.face_normals()
    # The normals of a closed surface cancel. What is left over spans the openings.
    total = normals.sum(axis=0)
    if np.linalg.norm(total) <= _OPEN * np.linalg.norm(normals, axis=1).sum():
        return None
    # The volume of the cone from the centroid is negative if the faces are wound inwards.
    volume = np.vdot(centred.vertices[centred.faces[:, 0]], normals)
    return total / np.linalg.norm(total) * (-1 if volume < -1e-9 else 1)


def _facing(front: Float[np.ndarray, " 3"], covariance: Float[np.ndarray, "3 3"]) -> Float[np.ndarray, "3 3"]:
    """Up is the file's y or z if one of them lies across the view, and otherwise the long axis."""
    up = next((axis for axis in np.eye(3)[1:] if abs(axis @ front) < 1 - _NEARLY_PARALLEL**2), None)
    if up is None or np.abs(front).max() < _NEARLY_PARALLEL:
        across = np.linalg.svd(front[None]).Vh[1:]
        up = np.linalg.eigh(across @ covariance @ across.T).eigenvectors[:, 1] @ across
        up = up if up @ [0.1, 1, 0.5] >= 0 else -up
    right = np.cross(up, front) / np.linalg.norm(np.cross(up, front))
    return np.stack([right, np.cross(front, right), front])
