"""Random builds and poses, and the skinning that applies them to points of the rest surface."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from syncdiff_jax.data.figures import body
from syncdiff_jax.data.figures.rest import template

LEFT, RIGHT = 1, -1

# Each bone's name and side; the trunk's side is 0. Parents come before their children.
BONES = (
    *((name, 0) for name in body.TRUNK),
    *((name, side) for side in (LEFT, RIGHT) for name in body.LIMBS),
)
_SKELETON = body.TRUNK | body.LIMBS

_X, _Y, _Z = (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)
_ARM_AXIS, _ELBOW_AXIS, _KNEE_AXIS = (0.866, -0.5, 0.0), (-0.5, -0.866, 0.0), (0.985, 0.174, 0.0)
# The rotations of each joint on the left side, in the order applied: an axis and a range in degrees.
_RANGES = {
    "pelvis": [(_Y, -15, 15)],
    "chest": [(_Y, -20, 20), (_X, -8, 18), (_Z, -12, 12)],
    "head": [(_Y, -35, 35), (_X, -12, 15)],
    "upper_arm": [(_ARM_AXIS, -50, 15), (_Z, -30, 55), (_Y, -45, 20)],
    "forearm": [(_ELBOW_AXIS, 0, 85)],
    "hand": [(_Z, -20, 20)],
    "thigh": [(_Z, -8, 12), (_X, -45, 18)],
    "shin": [(_KNEE_AXIS, 0, 65)],
    "foot": [(_X, -10, 20)],
}
# Degrees about z that lay a hand against the thigh.
_HAND_ON_THIGH = {"pelvis": 0, "chest": 0, "upper_arm": -43, "forearm": -20, "hand": 4, "thigh": 0}
_PROBE_COUNT = 1500


@dataclass(frozen=True, eq=False)
class Pose:
    """For each of `BONES`, its rotation vector and the metres added to its radius; and a stretch by axis."""

    rotations: Float[np.ndarray, "bones 3"]
    girths: Float[np.ndarray, " bones"]
    stretch: Float[np.ndarray, " 3"]


def random_pose(rng: np.random.Generator, hand_on_thigh: int | None = None) -> Pose:
    """A pose in which no limb passes through another. `hand_on_thigh` is LEFT or RIGHT."""
    held = np.array([name in _HAND_ON_THIGH and side in (0, hand_on_thigh) for name, side in BONES])
    held &= hand_on_thigh is not None
    weight = rng.uniform(-1, 1)
    girth = {name: (0.006 * weight + rng.uniform(-0.003, 0.003)) for name in _SKELETON}
    girths = np.array([girth[name] * (0.3 if name in ("head", "hand", "foot") else 1) for name, _ in BONES])
    stretch = rng.uniform(0.97, 1.03, 3)
    while True:
        rotations = np.array([_random_rotation(name, side, rng) for name, side in BONES])
        for bone in np.flatnonzero(held):
            name, side = BONES[bone]
            rotations[bone] = (0, 0, side * np.radians(_HAND_ON_THIGH[name]))
        pose = Pose(rotations, girths, stretch)
        if not _collides(pose, may_touch=held):
            return pose


def skin_weights(points: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, "n bones"]:
    """The share of each of `BONES` in each point of the rest surface."""
    hold = {side: body.influence(points * (side, 1, 1)) for side in (LEFT, RIGHT)}
    hold[0] = np.maximum(hold[LEFT], hold[RIGHT])
    owners = np.array([capsule.bone for capsule in body.CAPSULES])
    weights = np.stack([hold[side][:, owners == name].max(axis=1) for name, side in BONES], axis=1)
    return weights / weights.sum(axis=1, keepdims=True)


def apply_pose(
    pose: Pose,
    points: Float[np.ndarray, "n 3"],
    normals: Float[np.ndarray, "n 3"],
    weights: Float[np.ndarray, "n bones"],
) -> Float[np.ndarray, "n 3"]:
    """Poses points of the rest surface.

    Near a joint a point rotates by a share of the angle. Averaging positions instead would pinch the joint.
    """
    points = points + normals * (weights @ pose.girths)[:, None]
    shares = weights @ _moves().T
    for bone, (name, side) in reversed(list(enumerate(BONES))):
        joint = np.multiply(_SKELETON[name].joint, (side, 1, 1))
        moved = shares[:, bone] > 1e-6
        rotations = Rotation.from_rotvec(shares[moved, bone, None] * pose.rotations[bone])
        points[moved] = joint + rotations.apply(points[moved] - joint)
    return points * pose.stretch


def _random_rotation(name: str, side: int, rng: np.random.Generator) -> Float[np.ndarray, " 3"]:
    rotation = Rotation.identity()
    for axis, low, high in _RANGES[name]:
        rotation = Rotation.from_rotvec(np.multiply(axis, rng.uniform(low, high)), degrees=True) * rotation
    return rotation.as_rotvec() * ((1, -1, -1) if side == RIGHT else 1)


@cache
def _moves() -> Bool[np.ndarray, "bones bones"]:
    """Whether turning the row's bone moves the column's."""
    moves = np.eye(len(BONES), dtype=bool)
    for bone, (name, side) in enumerate(BONES):
        if (parent := _SKELETON[name].parent) is not None:
            moves[:, bone] |= moves[:, BONES.index((parent, side if parent in body.LIMBS else 0))]
    return moves


@cache
def _probes() -> tuple[Float[np.ndarray, "n 3"], Float[np.ndarray, "n 3"], Float[np.ndarray, "n bones"]]:
    points, normals = (array[:_PROBE_COUNT] for array in template())
    return points, normals, skin_weights(points)


def _collides(pose: Pose, may_touch: Bool[np.ndarray, " bones"]) -> bool:
    """Whether parts of the skin that are far apart at rest come close."""
    points, normals, weights = _probes()
    a, b = KDTree(apply_pose(pose, points, normals, weights)).query_pairs(0.04, output_type="ndarray").T
    excused = may_touch[weights.argmax(axis=1)]
    return bool(np.any((np.linalg.norm(points[a] - points[b], axis=1) > 0.2) & ~(excused[a] & excused[b])))
