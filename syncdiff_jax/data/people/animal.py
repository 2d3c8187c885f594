"""Four-legged animals in random builds and poses, made of capsules on a skeleton.

At rest, x is to the left, y backwards and z up, as for people. Only the left half is described.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation
from scipy.special import softmax
from skimage.measure import marching_cubes

from syncdiff_jax.data.people.scanning import Scan, smooth_noise
from syncdiff_jax.geometry.mesh import Mesh, unit
from syncdiff_jax.geometry.resample.simplify import simplify
from syncdiff_jax.geometry.topology import mean_normals

Point = tuple[float, float, float]


class _Bone(NamedTuple):
    """It bends about x within `bends`, and about each other axis by up to `sway`, in degrees."""

    parent: str
    part: str
    start: Point
    end: Point
    radii: tuple[float, float]
    bends: tuple[float, float]
    sway: float


# Parents come before their children.
_BONES = {
    "hips": _Bone("", "trunk", (0, 0.1, 0.5), (0, 0.27, 0.51), (0.1, 0.09), (0, 0), 0),
    "belly": _Bone("hips", "trunk", (0, 0.1, 0.5), (0, -0.08, 0.48), (0.1, 0.115), (-20, 35), 25),
    "chest": _Bone("belly", "trunk", (0, -0.08, 0.48), (0, -0.24, 0.485), (0.115, 0.11), (-20, 25), 25),
    "neck": _Bone("chest", "neck", (0, -0.27, 0.53), (0, -0.41, 0.63), (0.08, 0.055), (-35, 70), 40),
    "head": _Bone("neck", "head", (0, -0.42, 0.65), (0, -0.47, 0.655), (0.066, 0.062), (-35, 45), 30),
    "muzzle": _Bone("head", "muzzle", (0, -0.49, 0.635), (0, -0.57, 0.615), (0.044, 0.028), (-5, 10), 0),
    "ear": _Bone("head", "ear", (0.04, -0.425, 0.7), (0.062, -0.42, 0.765), (0.026, 0.011), (-30, 20), 30),
    "dock": _Bone("hips", "tail", (0, 0.34, 0.55), (0, 0.47, 0.53), (0.026, 0.021), (-75, 70), 30),
    "tail": _Bone("dock", "tail", (0, 0.47, 0.53), (0, 0.6, 0.51), (0.021, 0.019), (-40, 45), 40),
    "brush": _Bone("tail", "tail", (0, 0.6, 0.51), (0, 0.73, 0.49), (0.019, 0.015), (-40, 55), 40),
    "arm": _Bone("chest", "leg", (0.07, -0.25, 0.48), (0.08, -0.21, 0.32), (0.058, 0.04), (-75, 45), 15),
    "forearm": _Bone("arm", "leg", (0.08, -0.21, 0.32), (0.08, -0.23, 0.13), (0.038, 0.023), (-85, 15), 10),
    "wrist": _Bone("forearm", "leg", (0.08, -0.23, 0.13), (0.08, -0.24, 0.03), (0.024, 0.021), (-15, 100), 8),
    "paw": _Bone("wrist", "foot", (0.08, -0.24, 0.028), (0.08, -0.28, 0.024), (0.025, 0.026), (-15, 50), 8),
    "thigh": _Bone("hips", "leg", (0.06, 0.26, 0.48), (0.085, 0.2, 0.32), (0.078, 0.048), (-65, 55), 18),
    "shin": _Bone("thigh", "leg", (0.085, 0.21, 0.32), (0.085, 0.31, 0.17), (0.046, 0.024), (-25, 65), 8),
    "hock": _Bone("shin", "leg", (0.085, 0.315, 0.17), (0.085, 0.3, 0.03), (0.025, 0.02), (-80, 25), 8),
    "toes": _Bone("hock", "foot", (0.085, 0.3, 0.028), (0.085, 0.26, 0.024), (0.024, 0.026), (-15, 50), 8),
}
# The least and the greatest factor for a part's length, and for its girth.
_BUILDS = {
    "trunk": ((0.85, 1.25), (0.8, 1.45)),
    "neck": ((0.45, 1.9), (0.8, 1.5)),
    "head": ((0.8, 1.5), (0.8, 1.4)),
    "muzzle": ((0.3, 1.8), (0.8, 1.4)),
    "ear": ((0.4, 1.5), (0.7, 1.5)),
    "tail": ((0.3, 1.6), (0.7, 1.7)),
    "leg": ((0.7, 1.35), (0.8, 1.5)),
    "foot": ((0.3, 1.4), (0.85, 1.5)),
}
_SIDED = [(name, side) for name, bone in _BONES.items() for side in ((1, -1) if bone.start[0] else (1,))]
# The first is that of parts.
_RESOLUTIONS = (4500, 3500, 3100, 2700, 2300)
_GRID_STEP, _FILLET, _JOINT_WIDTH = 0.008, 0.008, 0.008


class AnimalModel:
    """`meshings` holds the mean animal at each of `_RESOLUTIONS`."""

    def __init__(self) -> None:
        corner, far = np.array([-0.18, -0.64, -0.04]), np.array([0.18, 0.79, 0.82])
        grid = np.stack(np.meshgrid(*map(np.arange, corner, far, [_GRID_STEP] * 3), indexing="ij"), axis=-1)
        inside = np.exp(-_distances(grid.reshape(-1, 3)) / _FILLET).sum(axis=1).reshape(grid.shape[:3])
        vertices, faces, *_ = marching_cubes(-np.log(inside), 0.0, allow_degenerate=False)
        skin, self.meshings = Mesh(corner + _GRID_STEP * vertices, faces.astype(int)), list[Mesh]()
        for count in _RESOLUTIONS:
            self.meshings.append(skin := simplify(skin, count)[0])

    def random_animal(self, resolution: int, rng: np.random.Generator) -> Scan:
        rest = self.meshings[resolution]
        # Both sides have the same lumps, so that no animal is as plain as its capsules.
        half = np.column_stack([np.abs(rest.vertices[:, 0]), rest.vertices[:, 1:]])
        lumps = sum(rng.uniform(0, 0.06) * size * smooth_noise(half, size, rng) for size in (0.02, 0.07))
        points = rest.vertices + np.reshape(lumps, (-1, 1)) * mean_normals(rest)
        weights = softmax(-_distances(rest.vertices) / _JOINT_WIDTH, axis=1)
        moved = (points @ linear.T + shift for linear, shift in _random_motions(rng))
        return Scan(Mesh(np.einsum("nb,bni->ni", weights, list(moved)), rest.faces), rest.vertices)


def _ends(name: str, side: int) -> Float[np.ndarray, "2 3"]:
    return np.multiply([_BONES[name].start, _BONES[name].end], [side, 1, 1])


def _distances(points: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, "n bones"]:
    """To each capsule's surface, and negative inside it."""

    def to(name: str, side: int) -> Float[np.ndarray, " n"]:
        start, end = _ends(name, side)
        along = np.clip((points - start) @ (end - start) / np.sum((end - start) ** 2), 0, 1)
        away = np.linalg.norm(points - start - along[:, None] * (end - start), axis=1)
        return away - np.interp(along, (0, 1), _BONES[name].radii)

    return np.stack([to(*bone) for bone in _SIDED], axis=1)


def _random_motions(rng: np.random.Generator) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each bone's affine map. It scales the bone, turns it with its parent, and keeps it at its joint."""
    parts = {part: np.exp(rng.uniform(*np.log(ranges).T)) for part, ranges in _BUILDS.items()}
    factors = {name: parts[bone.part] * np.exp(rng.normal(0, 0.08, 2)) for name, bone in _BONES.items()}
    vigour, narrowing = rng.uniform(0.15, 1), np.diag([rng.uniform(0.75, 1.05), 1, 1])
    done = {("", 1): (np.eye(3), np.eye(3), np.zeros(3))}
    for name, side in _SIDED:
        bone, (start, end), (length, girth) = _BONES[name], _ends(name, side), factors[name]
        turn, linear, shift = done.get((bone.parent, side)) or done[bone.parent, 1]
        angles = vigour * np.array([rng.uniform(*bone.bends), *rng.uniform(-bone.sway, bone.sway, 2)])
        turn, axis = turn @ Rotation.from_rotvec(angles, degrees=True).as_matrix(), unit(end - start)
        own = turn @ narrowing @ (girth * np.eye(3) + (length - girth) * np.outer(axis, axis))
        done[name, side] = turn, own, linear @ start + shift - own @ start
    return [done[bone][1:] for bone in _SIDED]
