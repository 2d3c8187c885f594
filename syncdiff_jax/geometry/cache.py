"""Operators on disk, keyed by the mesh's content.

An entry appears by an atomic rename, so processes can share the cache without locks. One that is cut
short, corrupt, or of another version or mesh counts as missing, and is written again.
"""

import hashlib
import logging
import zipfile
from dataclasses import fields
from pathlib import Path

import numpy as np

from syncdiff_jax.files import atomic_write, cache_folder
from syncdiff_jax.geometry.operators import Operators
from syncdiff_jax.mesh import Mesh

# Raise this whenever `compute_operators` changes its result.
CACHE_VERSION = 1

_log = logging.getLogger(__name__)


def content_key(mesh: Mesh, k: int, area: float | None, seam_angle: float = 0.0) -> str:
    digest = hashlib.sha256(repr((mesh.vertices.shape, mesh.faces.shape, k, area)).encode())
    if seam_angle:  # Checkpoints know their meshes by these keys, so those of uncut meshes must not change.
        digest.update(repr(float(seam_angle)).encode())
    digest.update(np.ascontiguousarray(mesh.vertices, np.float64).data)
    digest.update(np.ascontiguousarray(mesh.faces, np.int64).tobytes())
    return digest.hexdigest()[:32]


def entry_path(key: str) -> Path:
    return cache_folder() / "operators" / f"{key}.npz"


def read_entry(key: str) -> Operators | None:
    try:
        with entry_path(key).open("rb") as stream, np.load(stream) as stored:
            if stored["version"] == CACHE_VERSION and stored["key"] == key:
                return Operators(**{field.name: stored[field.name] for field in fields(Operators)})
    except (FileNotFoundError, NotADirectoryError):
        pass
    except (OSError, EOFError, KeyError, ValueError, TypeError, RuntimeError, zipfile.BadZipFile) as error:
        _log.warning("%s is damaged (%s); computing it again", entry_path(key), error)
    return None


def write_entry(key: str, operators: Operators) -> None:
    with atomic_write(entry_path(key)) as stream:
        np.savez(stream, version=CACHE_VERSION, key=key, **vars(operators))
