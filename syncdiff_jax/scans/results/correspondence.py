"""Two meshes and the maps between them: all that carrying needs, and how `match.npz` keeps it."""

import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.load import load_mesh
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.surface_points import SurfacePoints, at_vertices
from syncdiff_jax.io.meshes.arrays import Space
from syncdiff_jax.io.printable import printable

MATCH_VERSION = 2
_ROLES = ("source", "target"), ("target", "source")


@dataclass(frozen=True, eq=False)
class Side:
    """A mesh as its file has it, where its vertices land on the other mesh, and which belong there."""

    mesh: Mesh
    space: Space | None
    matches: Int[np.ndarray, " n"]
    landings: SurfacePoints
    name: str
    overlap: Float[np.ndarray, " n"]

    @property
    def is_absent(self) -> Bool[np.ndarray, " n"]:
        """The vertices whose place the other mesh lacks."""
        return self.overlap <= 0.5


@dataclass(frozen=True, eq=False)
class Correspondence:
    source: Side
    target: Side

    def reversed(self) -> "Correspondence":
        return Correspondence(self.target, self.source)

    def arrays(self, first_index: int = 0) -> dict[str, Any]:
        """Its part of `match.npz`."""

        def counted(indices: np.ndarray) -> np.ndarray:
            return np.add(indices, first_index, dtype=np.int32)

        arrays: dict[str, Any] = {"format_version": MATCH_VERSION}
        for (role, other), side in zip(_ROLES, (self.source, self.target), strict=True):
            arrays |= {
                f"{role}_to_{other}": side.matches + first_index,
                f"on_{other}_faces": counted(side.landings.faces),
                f"on_{other}_corners": counted(side.landings.corners),
                f"on_{other}_weights": side.landings.weights,
                f"{role}_vertices": side.mesh.vertices,
                f"{role}_faces": counted(side.mesh.faces),
                f"{role}_space": side.space or "",
                f"{role}_name": printable(side.name),
                f"{role}_overlap": side.overlap,
            }
        return arrays


def load_correspondence(folder: Path) -> Correspondence:
    """What `match` or `register` saved in `folder`, in this release or an earlier one."""
    path = folder / "match.npz"
    if not path.is_file():
        below = next(folder.glob("*/match.npz"), None)
        advice = f"name one match, such as {below.parent}" if below else "give a folder that `match` wrote"
        raise InputError(
            f"{folder}: {'holds no match.npz' if folder.exists() else 'no such folder'}; {advice}"
        )
    try:
        with path.open("rb") as stream, np.load(stream) as stored:
            if (version := int(stored["format_version"])) > MATCH_VERSION:
                raise InputError(
                    f"{path}: has format version {version}, and this release reads up to {MATCH_VERSION}; "
                    "upgrade syncdiff-jax"
                )
            if version == 1:
                return _from_version_1(folder, stored)
            return Correspondence(*(_side(stored, *roles) for roles in _ROLES))
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from None
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        raise InputError(f"{path}: is damaged, or was not written by `match`") from None


def _side(stored: Mapping[str, np.ndarray], role: str, other: str) -> Side:
    return Side(
        Mesh(stored[f"{role}_vertices"], stored[f"{role}_faces"].astype(np.int64)),
        stored[f"{role}_space"].item() or None,
        stored[f"{role}_to_{other}"],
        SurfacePoints(*(stored[f"on_{other}_{part}"] for part in ("faces", "corners", "weights"))),
        str(stored.get(f"{role}_name", f"the {role}")),
        stored.get(f"{role}_overlap", _whole(stored[f"{role}_to_{other}"])),
    )


def _whole(matches: Int[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """The overlap of a result that stores none."""
    return np.ones(len(matches), np.float32)


def _from_version_1(folder: Path, stored: Mapping[str, np.ndarray]) -> Correspondence:
    """Version 1 has only vertex maps, and its meshes only in the coloured files."""
    if not all((folder / f"{role}_coloured.ply").is_file() for role, _ in _ROLES):
        raise InputError(
            f"{folder}: an earlier release wrote it, and its *_coloured.ply are gone; match again"
        )
    meshes = {role: load_mesh(folder / f"{role}_coloured.ply") for role, _ in _ROLES}
    sides = []
    for role, other in _ROLES:
        matches = stored[f"{role}_to_{other}"]
        if len(matches) != len(meshes[role].vertices) or matches.max() >= len(meshes[other].vertices):
            raise InputError(f"{folder}: its coloured meshes are not those of its match.npz; match again")
        landings = at_vertices(meshes[other], matches)
        sides.append(Side(meshes[role], None, matches, landings, f"the {role}", _whole(matches)))
    return Correspondence(*sides)
