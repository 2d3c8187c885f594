"""What a run keeps for the next: each step's result, in `.work/`."""

import hashlib
import json
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import numpy as np

from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.load import load_mesh_file
from syncdiff_jax.io.files import atomic_write
from syncdiff_jax.io.meshes.readers import has_several_files
from syncdiff_jax.io.meshes.volumes import Label, volume_suffix
from syncdiff_jax.io.reading import naming, read_bytes, read_npz

# A step's record of another version is made again.
RECORD_VERSION = 4
WORK = ".work"


def key_of(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:32]


def step_file(out: Path, name: str, step: str) -> Path:
    """A mesh's name may be as long as a file's can be, so it is no part of this one."""
    return out / WORK / f"{key_of(name)}-{step}.npz"


def digest_of(path: Path, label: Label = None) -> str:
    """Of all that a mesh is read from."""
    with naming(path):
        digest = hashlib.sha256(read_bytes(path))
    if has_several_files(path):
        mesh = load_mesh_file(path, label).mesh
        digest.update(mesh.vertices.tobytes() + mesh.faces.tobytes())
    digest.update(f"{path.suffix.lower()} {label if volume_suffix(path) else None}".encode())
    return digest.hexdigest()[:32]


def read_record(path: Path) -> dict[str, Any]:
    """Empty if it is missing or damaged."""
    try:
        return {name: array if array.ndim else array.item() for name, array in read_npz(path).items()}
    except InputError:
        return {}


def kept(
    path: Path,
    inputs: list[Any],
    compute: Callable[[], dict[str, Any]],
    is_current: Callable[[dict[str, Any]], bool] = lambda _: True,
) -> dict[str, Any]:
    """What `compute` gave for the same inputs in an earlier run, or else what it gives now."""
    stamp = json.dumps([RECORD_VERSION, *inputs])
    if (record := read_record(path)).pop("stamp", None) == stamp and is_current(record):
        return record
    values: dict[str, Any] = {name: np.asarray(value) for name, value in compute().items()}
    with atomic_write(path) as stream:
        np.savez(stream, stamp=stamp, **values)
    return {name: array if array.ndim else array.item() for name, array in values.items()}


def forget_others(out: Path, names: Collection[str]) -> None:
    """Removes the steps of every mesh but these, and what an interrupted run left."""
    keys = set(map(key_of, names))
    for path in (out / WORK).iterdir():
        if path.suffix in (".npz", ".png", ".partial") and path.name.partition("-")[0] not in keys:
            path.unlink()
