"""A specimen's own surface, light enough for a page to hold hundreds."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.resample.resampling import resample
from syncdiff_jax.geometry.surface import Surface

# A specimen then adds 110 kB to the page, and its faces fit 16 bits.
_MOST_VERTICES = 3000


class Scan(NamedTuple):
    """`landings` are its vertices' matches on the template, where the `absent` ones have no counterpart."""

    vertices: Float[np.ndarray, "m 3"]
    faces: Int[np.ndarray, "f 3"]
    landings: Float[np.ndarray, "m 3"]
    absent: Bool[np.ndarray, " m"]

    def arrays(self) -> dict[str, np.ndarray]:
        return {f"scan_{name}": array for name, array in self._asdict().items()}

    @staticmethod
    def of(arrays: Mapping[str, Any]) -> "Scan | None":
        return Scan(*(arrays[f"scan_{name}"] for name in Scan._fields)) if "scan_faces" in arrays else None


def lightened(surface: Surface) -> tuple[Mesh, Int[np.ndarray, " m"]]:
    """The mesh to draw, and the file's vertex for each of its own."""
    mesh, rows = surface.mesh, surface.to_file
    if len(mesh.vertices) > len(surface.repaired.mesh.vertices):
        # The vertices that subdividing added have no row of their own.
        mesh, rows = surface.repaired.mesh, surface.repaired.to_file
    if len(rows) <= _MOST_VERTICES:
        return mesh, rows
    simpler = resample(mesh, min_vertices=0, max_vertices=_MOST_VERTICES)
    return simpler.mesh, rows[simpler.to_original]
