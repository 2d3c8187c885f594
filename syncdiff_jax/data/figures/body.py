"""The mannequin at rest, as blended capsules on a skeleton.

Units are metres; y is up, z is forward, and the figure's left is +x. Only the left half is described.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Point = tuple[float, float, float]


def _on_arm(along: float, forward: float = 0.0, inward: float = 0.0) -> Point:
    """A point of the arm, which rests 60° from the vertical so that it blends with nothing else."""
    return (0.175 + 0.866 * along - 0.5 * inward, 1.43 - 0.5 * along - 0.866 * inward, forward - 0.015)


_SHOULDER, _ELBOW, _WRIST = _on_arm(0.0), _on_arm(0.29, -0.01), _on_arm(0.54, 0.01)
_HIP, _KNEE, _ANKLE = (0.09, 0.92, 0.0), (0.17, 0.5, 0.015), (0.235, 0.09, -0.025)


class Bone(NamedTuple):
    parent: str | None
    joint: Point  # Where it turns against its parent.


# Parents come before their children.
TRUNK = {
    "pelvis": Bone(None, (0.0, 0.97, 0.0)),
    "chest": Bone("pelvis", (0.0, 1.12, -0.01)),
    "head": Bone("chest", (0.0, 1.53, -0.015)),
}
LIMBS = {
    "upper_arm": Bone("chest", _SHOULDER),
    "forearm": Bone("upper_arm", _ELBOW),
    "hand": Bone("forearm", _WRIST),
    "thigh": Bone("pelvis", _HIP),
    "shin": Bone("thigh", _KNEE),
    "foot": Bone("shin", _ANKLE),
}


class Capsule(NamedTuple):
    bone: str
    start: Point
    end: Point
    radii: tuple[float, float]
    blend: float  # The width of the fillet that joins it to the capsules before it.
    edge: float  # The relative edge length of a mesh here: thin parts need short edges.
    depth: float = 1.0  # Its thickness from front to back, relative to its width.


CAPSULES = (
    Capsule("pelvis", (0.0, 0.97, 0.0), (0.0, 1.09, 0.01), (0.135, 0.122), 0.01, 1.0, 0.76),
    Capsule("chest", (0.0, 1.17, 0.01), (0.0, 1.33, 0.0), (0.12, 0.152), 0.03, 1.0, 0.72),
    Capsule("chest", (0.0, 1.45, -0.03), (0.13, 1.43, -0.02), (0.06, 0.05), 0.05, 0.85),  # Shoulders.
    Capsule("chest", (0.0, 1.33, 0.062), (0.065, 1.34, 0.052), (0.074, 0.07), 0.04, 0.85),
    Capsule("pelvis", (0.0, 0.95, -0.05), (0.06, 0.92, -0.05), (0.08, 0.082), 0.03, 0.9),  # Seat.
    Capsule("head", (0.0, 1.54, -0.015), (0.0, 1.62, 0.0), (0.05, 0.047), 0.03, 0.65),  # Neck.
    Capsule("head", (0.0, 1.715, -0.01), (0.0, 1.715, 0.02), (0.088, 0.086), 0.02, 0.65),
    Capsule("head", (0.0, 1.68, 0.035), (0.0, 1.61, 0.068), (0.07, 0.04), 0.02, 0.55),  # Jaw.
    Capsule("head", (0.0, 1.705, 0.1), (0.0, 1.668, 0.128), (0.012, 0.02), 0.015, 0.25),  # Nose.
    Capsule("upper_arm", _SHOULDER, _ELBOW, (0.06, 0.042), 0.03, 0.7),
    Capsule("forearm", _on_arm(0.33, -0.007), _WRIST, (0.045, 0.029), 0.012, 0.55),
    Capsule("hand", _on_arm(0.59, 0.012), _on_arm(0.7, 0.015, 0.012), (0.025, 0.018), 0.02, 0.4, 1.9),
    Capsule("hand", _on_arm(0.58, 0.04), _on_arm(0.625, 0.095, 0.015), (0.02, 0.016), 0.012, 0.3),  # Thumb.
    Capsule("thigh", (0.095, 0.87, 0.005), _KNEE, (0.086, 0.055), 0.03, 0.85),
    Capsule("shin", (0.176, 0.46, 0.012), _ANKLE, (0.048, 0.034), 0.015, 0.65),
    Capsule("shin", (0.188, 0.38, -0.015), (0.215, 0.21, -0.022), (0.054, 0.034), 0.02, 0.7),  # Calf.
    Capsule("foot", (0.24, 0.04, -0.045), (0.243, 0.03, 0.14), (0.04, 0.028), 0.035, 0.5),
    Capsule("foot", (0.243, 0.055, 0.0), (0.278, 0.026, 0.12), (0.036, 0.024), 0.02, 0.5),
)

# The distance over which a capsule's hold on the skin fades.
_REACH = 0.055
# Rounds the crease that mirroring would leave between the legs.
_MIRROR_ROUNDING = 0.015


def signed_distance(points: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, " n"]:
    """About the distance to the skin, negative inside."""
    x, y, z = np.ascontiguousarray(points.T)
    x = np.hypot(x, _MIRROR_ROUNDING)
    distance = np.full(len(points), np.inf)
    for capsule in CAPSULES:
        other = _capsule_distance(capsule, x, y, z)
        overlap = np.maximum(capsule.blend - np.abs(distance - other), 0)
        distance = np.minimum(distance, other) - overlap**2 / (4 * capsule.blend)
    return distance


def project(points: Float[np.ndarray, "n 3"]) -> tuple[Float[np.ndarray, "n 3"], Float[np.ndarray, "n 3"]]:
    """Moves points near the skin one Newton step towards it, and gives the outward unit normals."""
    step = 1e-5
    probes = points + np.vstack([np.zeros(3), step * np.eye(3)])[:, None]
    values = signed_distance(probes.reshape(-1, 3)).reshape(4, -1)
    gradient = (values[1:] - values[0]).T / step
    slope = np.linalg.norm(gradient, axis=1, keepdims=True)
    normals = gradient / slope
    return points - normals * values[0][:, None] / np.maximum(slope, 0.5), normals


def influence(points: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, "n capsules"]:
    """Each left or central capsule's smooth hold on each point: near 1 on its own skin, 0 far from it."""
    x, y, z = np.ascontiguousarray(points.T)
    distances = np.stack([_capsule_distance(capsule, x, y, z) for capsule in CAPSULES], axis=1)
    return np.exp(-((np.maximum(distances, 0) / _REACH) ** 2))


def edge_scale(points: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, " n"]:
    """The relative edge length that a mesh should have at each point."""
    hold = influence(np.column_stack([np.abs(points[:, 0]), points[:, 1:]]))
    return hold.sum(axis=1) / (hold @ np.array([1 / capsule.edge for capsule in CAPSULES]))


def _capsule_distance(
    capsule: Capsule, x: Float[np.ndarray, " n"], y: Float[np.ndarray, " n"], z: Float[np.ndarray, " n"]
) -> Float[np.ndarray, " n"]:
    x, y, z = x - capsule.start[0], y - capsule.start[1], (z - capsule.start[2]) / capsule.depth
    dx, dy, dz = np.subtract(capsule.end, capsule.start) / (1, 1, capsule.depth)
    along = np.clip((x * dx + y * dy + z * dz) / (dx**2 + dy**2 + dz**2), 0, 1)
    radius = capsule.radii[0] + along * (capsule.radii[1] - capsule.radii[0])
    return np.sqrt((x - along * dx) ** 2 + (y - along * dy) ** 2 + (z - along * dz) ** 2) - radius
