"""Two meshes and the maps between them: all that `transfer` needs, and how `match.npz` keeps it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.load import load_mesh
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.surface_points import SurfacePoints
from syncdiff_jax.io.frames import Space
from syncdiff_jax.io.migrations import checked_version, upgraded_match
from syncdiff_jax.io.reading import read_npz
from syncdiff_jax.io.sheets import printable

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
    mirrored: bool = False
    quality: float = 1.0
    warning: str | None = None
    accepted: bool = False

    @property
    def is_withheld(self) -> bool:
        return bool(self.warning) and not self.accepted

    def reversed(self) -> "Correspondence":
        return replace(self, source=self.target, target=self.source)

    def arrays(self, first_index: int = 0) -> dict[str, Any]:
        """Its part of `match.npz`."""

        def counted(indices: np.ndarray) -> np.ndarray:
            return np.add(indices, first_index, dtype=np.int32)

        arrays: dict[str, Any] = {
            "format_version": MATCH_VERSION,
            "mirrored": self.mirrored,
            "quality": self.quality,
            "warning": printable(self.warning or ""),
            "accepted": self.accepted,
        }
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
    stored = read_npz(path)
    try:
        checked_version(path, stored, MATCH_VERSION)
        stored = upgraded_match(folder, stored, load_mesh)
        source, target = (_side(stored, *roles) for roles in _ROLES)
        verdict = float(stored["quality"]), str(stored["warning"]) or None, bool(stored["accepted"])
        return Correspondence(source, target, bool(stored["mirrored"]), *verdict)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path}: is damaged, or was not written by `match`") from None


def _side(stored: Mapping[str, Any], role: str, other: str) -> Side:
    return Side(
        Mesh(stored[f"{role}_vertices"], stored[f"{role}_faces"].astype(np.int64)),
        np.asarray(stored[f"{role}_space"]).item() or None,
        stored[f"{role}_to_{other}"],
        SurfacePoints(*(stored[f"on_{other}_{part}"] for part in ("faces", "corners", "weights"))),
        str(stored[f"{role}_name"]),
        stored[f"{role}_overlap"],
    )
