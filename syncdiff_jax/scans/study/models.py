"""A study's shape model, as `model.npz` keeps it."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from itertools import compress
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Float, Int

from syncdiff_jax.errors import InputError
from syncdiff_jax.io.files import atomic_write
from syncdiff_jax.io.landmarks.model import Landmarks
from syncdiff_jax.io.migrations import checked_version, upgraded_model
from syncdiff_jax.scans.results.landmarks import Placed
from syncdiff_jax.scans.study.resuming import read_record
from syncdiff_jax.scans.study.shape_model.components import ShapeModel, Vertices

MODEL, MODEL_VERSION = "model.npz", 1
# The description of a landmark that the model has supplied.
ESTIMATED = "estimated"
_TEMPLATES = ("faces", "labels", "corners", "weights")


@dataclass(frozen=True, eq=False)
class Atlas:
    """The model, with the template's triangles and landmarks. Each is a blend of vertices."""

    model: ShapeModel
    faces: Int[np.ndarray, "f 3"]
    labels: np.ndarray
    corners: Int[np.ndarray, "k 3"]
    weights: Float[np.ndarray, "k 3"]

    def landmarks_on(self, vertices: Vertices, estimated: Bool[np.ndarray, " n"]) -> Landmarks:
        is_estimated = (self.weights * estimated[self.corners]).sum(axis=1) >= 0.5
        positions = np.einsum("kc,kcd->kd", self.weights, vertices[self.corners])
        return Landmarks.of(
            positions, self.labels.tolist(), None, [ESTIMATED * bool(each) for each in is_estimated]
        )


def atlas_of(model: ShapeModel, faces: Int[np.ndarray, "f 3"], placed: Sequence[Placed]) -> Atlas:
    labels = [label for each in placed for label in compress(each.landmarks.labels, each.landmarks.present)]
    corners = np.vstack([np.empty((0, 3), int), *(each.points.corners for each in placed)])
    weights = np.vstack([np.empty((0, 3)), *(each.points.weights for each in placed)])
    return Atlas(model, faces, np.array(labels, str), corners, weights)


def save_model(path: Path, atlas: Atlas) -> None:
    arrays = vars(atlas.model) | {name: getattr(atlas, name) for name in _TEMPLATES}
    with atomic_write(path) as stream:
        np.savez(stream, format_version=MODEL_VERSION, **arrays)


def load_model(folder: Path) -> Atlas:
    """`folder` is what `register` wrote, or the model's file itself."""
    if not (path := folder if folder.is_file() else folder / MODEL).is_file():
        advice = (
            "run `register` on it again" if (folder / "register.json").exists() else "`register` writes one"
        )
        raise InputError(
            f"{folder}: {f'holds no {MODEL}' if folder.exists() else 'no such folder'}; {advice}"
        )
    stored = upgraded_model(read_record(path))
    try:
        checked_version(path, stored, MODEL_VERSION)
        model = ShapeModel(*(stored[each.name] for each in fields(ShapeModel)))
        return Atlas(model, *(stored[name] for name in _TEMPLATES))
    except KeyError:
        raise InputError(f"{path}: is damaged, or was not written by `register`") from None
