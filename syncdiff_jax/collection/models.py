"""A study's shape model, as `model.npz` keeps it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Int

from syncdiff_jax.collection.resuming import read_record
from syncdiff_jax.errors import InputError
from syncdiff_jax.files import atomic_write
from syncdiff_jax.formats.arrays import Space
from syncdiff_jax.shape_model.components import ShapeModel

MODEL, MODEL_VERSION = "model.npz", 1


@dataclass(frozen=True, eq=False)
class Atlas:
    """The model, with the template's triangles and frame."""

    model: ShapeModel
    faces: Int[np.ndarray, "f 3"]
    space: Space | None


def save_model(path: Path, atlas: Atlas) -> None:
    with atomic_write(path) as stream:
        more: dict[str, Any] = {"faces": atlas.faces.astype(np.int32), "space": atlas.space or ""}
        np.savez(stream, format_version=MODEL_VERSION, **vars(atlas.model) | more)


def load_model(folder: Path) -> Atlas:
    """`folder` is what `register` wrote, or the model's file itself."""
    if not (path := folder if folder.is_file() else folder / MODEL).is_file():
        advice = (
            "run `register` on it again" if (folder / "register.json").exists() else "`register` writes one"
        )
        raise InputError(
            f"{folder}: {f'holds no {MODEL}' if folder.exists() else 'no such folder'}; {advice}"
        )
    stored = read_record(path)
    try:
        if (version := stored["format_version"]) <= MODEL_VERSION:
            model = ShapeModel(
                *(stored[key] for key in ("mean", "modes", "variances", "points", "keeps_size"))
            )
            return Atlas(model, stored["faces"].astype(np.int64), stored["space"] or None)
    except KeyError:
        raise InputError(f"{path}: is damaged, or was not written by `register`") from None
    raise InputError(
        f"{path}: has format version {version}, and this release reads up to {MODEL_VERSION}; "
        "upgrade syncdiff-jax"
    )
