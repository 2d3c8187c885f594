"""Anny's bodies in random builds and poses. Only its default assets are used, which are CC0.

Lengths are in metres. At rest, x is to the left, y backwards and z up.
"""

import threading
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from syncdiff_jax.data.people.scanning import masses_of, size_of
from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.mesh import Mesh, unit

# Anny's other local changes are too small for a mesh of a few thousand vertices.
_LARGE_PARTS = (
    "arm",
    "leg",
    "foot",
    "hand",
    "head-scale",
    "hip",
    "torso",
    "measure",
    "neck",
    "stomach",
    "butt",
)
# The changes that grow together in a stout body, and by how much.
_GIRTHS = {"fat": 1.0, "pregnant": 0.8, "circ": 0.7, "buttocks": 0.7, "scale-depth": 0.4, "scale-horiz": 0.25}
_X, _Y, _Z = np.eye(3)
_ELBOW_AXIS = np.array([0.75, 0, 0.66])
# Reflecting a rotation in the plane x = 0 negates these components of its vector.
_OTHER_SIDE = np.array([1, -1, -1])
# Degrees by which a supple body's joints stray further, so that legs cross and arms go behind the back.
_STRAYING = {"upperleg01": 10, "upperarm01": 18, "upperarm02": 8, "neck01": 6}
# Two probes touch within this share of the body's size, if they are so many metres apart at rest.
_TRIES, _PROBES, _TOUCH, _FAR = 2, 1500, 0.025, 0.25

Turns = dict[str, Float[np.ndarray, " 3"]]


class BodyModel:
    """`rest` is the mean body, and every other body has its faces."""

    def __init__(self) -> None:
        try:
            import anny
            import torch
        except ImportError as error:
            raise InputError(f'generated people need pip install "syncdiff-jax[people]" ({error})') from error
        self._tensor, self._lock = torch.tensor, threading.Lock()
        self._model = anny.Anny(skinning_method="lbs", local_changes="default").to(dtype=torch.float32)
        rest = self._model()
        self.rest = Mesh(rest["vertices"][0].numpy().astype(float), self._model.faces.numpy().astype(int))
        self._masses = masses_of(self.rest)
        self._bones = dict(zip(self._model.bone_labels, rest["bone_poses"][0].numpy(), strict=True))

    def joint(self, bone: str) -> Float[np.ndarray, " 3"]:
        return self._bones[bone][:3, 3].astype(float)

    def tangled_body(self, rng: np.random.Generator) -> Float[np.ndarray, "n 3"]:
        """Of a few supple bodies, the one in which the most places touch a far one."""
        probes = rng.choice(len(self.rest.vertices), _PROBES, False, self._masses / self._masses.sum())

        def touching(body: np.ndarray) -> int:
            reach = _TOUCH * size_of(Mesh(body, self.rest.faces))
            pairs = probes[KDTree(body[probes]).query_pairs(reach, output_type="ndarray")]
            at_rest = np.linalg.norm(np.diff(self.rest.vertices[pairs], axis=1)[:, 0], axis=1)
            return len(np.unique(pairs[at_rest > _FAR]))

        return max((self.random_body(rng, supple=True) for _ in range(_TRIES)), key=touching)

    def random_body(self, rng: np.random.Generator, supple: bool = False) -> Float[np.ndarray, "n 3"]:
        """A supple one uses the whole range of its joints, and often crouches or curls up."""
        pose = np.tile(np.eye(4, dtype=np.float32), (1, len(self._bones), 1, 1))
        for bone, turn in self._random_pose(rng, supple).items():
            if supple and (spread := _STRAYING.get(bone.split(".")[0])):
                turn = turn + rng.normal(0, spread, 3)
            pose[0, list(self._bones).index(bone), :3, :3] = Rotation.from_rotvec(
                turn, degrees=True
            ).as_matrix()
        build = self._random_build(rng)
        with self._lock:
            return (
                self._model(pose_parameters=self._tensor(pose), **build)["vertices"][0].numpy().astype(float)
            )

    def _random_build(self, rng: np.random.Generator) -> dict[str, Any]:
        build = {label: rng.uniform() for label in self._model.phenotype_labels}
        build["age"] = rng.uniform(-0.1, 0.45) if rng.random() < 0.3 else rng.uniform(0.45, 1)
        build["height"] = rng.uniform(0.1, 0.7)
        stoutness = rng.uniform(0.2, 1.7) * (rng.random() < 0.35)
        build["weight"] = max(build["weight"], min(1.5 * stoutness, 1))
        # These changes are lengths that suit an adult.
        grown, spread, changes = np.clip(0.3 + build["age"], 0, 1), rng.uniform(0.1, 0.5), dict[str, float]()
        for label in self._model.local_change_labels:
            if any(part in label for part in _LARGE_PARTS) and "trans" not in label:
                girth = sum(share for name, share in _GIRTHS.items() if name in label)
                change = grown * (np.clip(rng.normal(0, spread), -1, 1) + stoutness * girth)
                changes[label] = changes.get(f"l-{label[2:]}", float(change))
        return {"phenotype_kwargs": build, "local_changes_kwargs": changes}

    def _random_pose(self, rng: np.random.Generator, supple: bool) -> Turns:
        """Rotation vectors in degrees, about the axes of the rest pose."""
        vigour = rng.uniform(0.7, 1.4) if supple else rng.uniform(0.15, 1)
        # In a crouch the back, the hips and the knees bend together, which chance alone would seldom do.
        curl = rng.uniform(0.4, 1) if supple and rng.random() < 0.4 else 0.0
        bend = vigour * rng.uniform([-14 + 20 * curl, -9, -13], [20, 9, 13]) * [1, 1 - curl / 2, 1 - curl / 2]
        turns = {f"spine0{i}": bend + rng.normal(0, 2, 3) for i in (1, 2, 3, 4)}
        for bone in ("neck01", "head"):
            turns[bone] = vigour * rng.uniform([-25, -14, -35], [25, 14, 35])
        for limb in (partial(_left_leg, rng, vigour, curl), partial(self._left_arm, rng, supple)):
            left = limb()
            right = left if rng.random() < 0.3 else limb()
            turns |= {f"{bone}.L": turn for bone, turn in left.items()}
            turns |= {f"{bone}.R": turn * _OTHER_SIDE for bone, turn in right.items()}
        return turns

    def _left_arm(self, rng: np.random.Generator, supple: bool) -> Turns:
        def along(start: str, end: str) -> np.ndarray:
            return unit(self.joint(f"{end}.L") - self.joint(f"{start}.L"))

        turns = {
            "lowerarm01": _ELBOW_AXIS * (45 - 140 * rng.random() ** 1.5),
            "lowerarm02": along("lowerarm02", "wrist") * rng.uniform(-45, 45),
            "wrist": rng.normal(0, 17, 3) + along("lowerarm02", "wrist") * rng.uniform(-25, 25),
        }
        # The arm points anywhere from down to up, and from behind to across the chest.
        raised = np.radians(4 + 160 * rng.random() ** 1.7)
        forward = np.radians(rng.triangular(-100, 40, 150) if supple else rng.triangular(-50, 10, 135))
        aim = np.sin(raised) * (np.cos(forward) * _X - np.sin(forward) * _Y) - np.cos(raised) * _Z
        turns["clavicle"] = turns["shoulder01"] = -_Y * 9 * max(raised - 0.9, 0) + rng.normal(0, 3, 3)
        aim = Rotation.from_rotvec(-2 * turns["clavicle"], degrees=True).apply(aim)
        arm = along("upperarm01", "lowerarm01")
        turns["upperarm01"] = Rotation.align_vectors(aim, arm)[0].as_rotvec(degrees=True)
        turns["upperarm02"] = arm * rng.uniform(-50, 50) * (1 + supple / 2)
        return turns | self._left_fingers(rng)

    def _left_fingers(self, rng: np.random.Generator) -> Turns:
        turns, grip, spread = {}, 80 * rng.random() ** 2, rng.uniform(-4, 7)
        for finger in range(1, 6):
            curl = (grip + rng.normal(0, 12) - 10) * (0.45 if finger == 1 else 1)
            for joint in (1, 2, 3):
                hinge, _, normal = self._bones[f"finger{finger}-{joint}.L"][:3, :3].T
                turns[f"finger{finger}-{joint}"] = (
                    curl * hinge + (joint == 1) * spread * (3.3 - finger) * normal
                )
        return turns


def _left_leg(rng: np.random.Generator, vigour: float, curl: float) -> Turns:
    lifted = min(vigour * rng.uniform(-40 + 130 * curl, 125), 145) * (curl > 0 or rng.random() < 0.8)
    spread = vigour * (-8 + 75 * rng.random() ** 1.5) * (1 - curl) - 6
    return {
        "upperleg01": np.array([-lifted, -spread, vigour * rng.uniform(-25, 35)]),
        "lowerleg01": _X * np.clip(0.7 * lifted + vigour * rng.uniform(-80, 110), -4, 150),
        "foot": vigour * rng.uniform([-25, -10, -15], [45, 10, 15]),
    }
