"""A user's mesh, read and made fit for matching."""

import logging
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from syncdiff_jax.choices import MAX_VERTICES
from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.load import MeshFile, as_mesh, load_mesh_file
from syncdiff_jax.geometry.operators import surface_area
from syncdiff_jax.geometry.surface import Surface, clean_surface
from syncdiff_jax.io.frames import Space
from syncdiff_jax.io.meshes.volumes import Label

# Only a point cloud can be this small, since meshes are subdivided.
_FEWEST_POINTS = 30

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Input:
    name: str
    path: Path | None
    surface: Surface
    space: Space | None = None

    @property
    def length(self) -> float:
        """The root of its area, in its own unit."""
        return surface_area(self.surface.mesh) ** 0.5


def read_input(given: Any, role: str, max_vertices: int = MAX_VERTICES, label: Label = None) -> Input:
    path = Path(given) if isinstance(given, str | os.PathLike) else None
    file = load_mesh_file(given, label) if path else MeshFile(as_mesh(given, role))
    surface = clean_surface(file.mesh, str(path or role), max_vertices)
    if (count := len(surface.mesh.vertices)) < _FEWEST_POINTS:
        raise InputError(f"{path or role}: a point cloud needs {_FEWEST_POINTS} points, and this has {count}")
    if surface.summary:
        _log.info("%s: %s", path or role, surface.summary)
    return Input(path.name if path else role, path, surface, file.space)
