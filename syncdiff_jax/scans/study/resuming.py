"""What a run keeps for the next: each step's result in `.work/`, and the study's own `register.json`."""

import hashlib
import json
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.load import load_mesh_file
from syncdiff_jax.io.files import atomic_write
from syncdiff_jax.io.meshes.readers import has_several_files
from syncdiff_jax.io.meshes.volumes import Label, volume_suffix
from syncdiff_jax.io.reading import naming, read_bytes

REGISTER_VERSION = 2
# A step's record of another version is made again.
RECORD_VERSION = 3
WORK = ".work"
_STEP_FILE = re.compile(
    r"\.?[0-9a-f]{32}(-route\.npz|\.npz|\.partial)|.*-(result\.npz|done\.npz|done\.png)", re.DOTALL
)


@dataclass(frozen=True)
class Earlier:
    """What the last run in a folder chose, and the meshes that it may have given a subfolder."""

    version: int = 0
    template: str | None = None
    folders: frozenset[str] = frozenset()


def read_earlier(out: Path) -> Earlier:
    try:
        stored = json.loads((out / "register.json").read_bytes())
        version, template = int(stored["format_version"]), str(stored["template"])
        names = {*stored.get("names", ()), *stored.get("folders", ())}
        # Version 1 forgot the meshes that had been removed.
        names |= {path.name.removesuffix("-done.npz") for path in (out / WORK).glob("*-done.npz")}
        folders = frozenset(name for name in names if name.strip(".") and Path(name).name == name)
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return Earlier()
    if version > REGISTER_VERSION:
        raise InputError(f"{out / 'register.json'}: a newer release wrote it; upgrade syncdiff-jax")
    return Earlier(version, template, folders)


def had_landmarks(out: Path) -> bool:
    """Whether a run of version 1 has carried any."""
    return any(
        key.startswith("landmarks_") for path in (out / WORK).glob("*-done.npz") for key in read_record(path)
    )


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
        with path.open("rb") as stream, np.load(stream) as stored:
            return {name: array if array.ndim else array.item() for name, array in stored.items()}
    except (OSError, ValueError, EOFError, BadZipFile):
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


def forget_others(out: Path, needed: Collection[Path]) -> None:
    for path in (out / WORK).iterdir():
        if path not in needed and _STEP_FILE.fullmatch(path.name):
            path.unlink()
