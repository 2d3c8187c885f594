"""Operators on disk, keyed by the mesh's content.

An entry that is cut short, corrupt, or of another version or mesh counts as missing, and is written again.
"""

import hashlib
import logging
import os
import zipfile
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.operators import Operators
from syncdiff_jax.io.caching import OPERATORS, cache_folder, mark_used, store

# Raise this whenever `compute_operators` changes its result.
CACHE_VERSION = 1
# More than NumPy and ZIP add to each array.
_HEADER_BYTES = 512

_log = logging.getLogger(__name__)


def content_key(mesh: Mesh, k: int, area: float | None, seam_angle: float = 0.0) -> str:
    digest = hashlib.sha256(repr((mesh.vertices.shape, mesh.faces.shape, k, area)).encode())
    if seam_angle:  # Checkpoints know their meshes by these keys, so those of uncut meshes must not change.
        digest.update(repr(float(seam_angle)).encode())
    digest.update(np.ascontiguousarray(mesh.vertices, np.float64).data)
    digest.update(np.ascontiguousarray(mesh.faces, np.int64).tobytes())
    return digest.hexdigest()[:32]


def entry_path(key: str) -> Path:
    return cache_folder() / OPERATORS / f"{key}.npz"


def has_entry(key: str) -> bool:
    return os.path.exists(entry_path(key))  # noqa: PTH110 (Path.exists can raise)


def read_entry(key: str) -> Operators | None:
    arrays = _read(key, [field.name for field in fields(Operators)])
    return Operators(**arrays) if arrays else None


def write_entry(key: str, operators: Operators) -> None:
    _write(key, vars(operators))


def cached_array(key: str, compute: Callable[[], np.ndarray]) -> np.ndarray:
    """Any other costly function of a mesh."""
    if not (arrays := _read(key, ["values"])):
        _write(key, arrays := {"values": compute()})
    return arrays["values"]


def _read(key: str, names: list[str]) -> dict[str, np.ndarray] | None:
    try:
        with entry_path(key).open("rb") as stream, np.load(stream) as stored:
            if stored["version"] == CACHE_VERSION and stored["key"] == key:
                mark_used(entry_path(key))
                return {name: stored[name] for name in names}
    except (FileNotFoundError, NotADirectoryError, PermissionError):
        pass
    except (OSError, EOFError, KeyError, ValueError, TypeError, RuntimeError, zipfile.BadZipFile) as error:
        _log.warning("%s is damaged (%s); computing it again", entry_path(key), error)
    return None


def _write(key: str, values: dict[str, np.ndarray]) -> None:
    arrays: dict[str, Any] = {"version": CACHE_VERSION, "key": key, **values}
    size = sum(np.asarray(array).nbytes + _HEADER_BYTES for array in arrays.values())
    store(entry_path(key), size, lambda stream: np.savez(stream, **arrays))
