"""Mesh files, repair and simplification."""

from syncdiff_jax.mesh.cleaning import Repaired, repair
from syncdiff_jax.mesh.lift import lift_map
from syncdiff_jax.mesh.lists import read_indices, read_names
from syncdiff_jax.mesh.load import MESH_SUFFIXES, as_mesh, load_mesh
from syncdiff_jax.mesh.resampling import Resampled, resample
from syncdiff_jax.mesh.save import save_mesh
from syncdiff_jax.mesh.types import Mesh

__all__ = [
    "MESH_SUFFIXES",
    "Mesh",
    "Repaired",
    "Resampled",
    "as_mesh",
    "lift_map",
    "load_mesh",
    "read_indices",
    "read_names",
    "repair",
    "resample",
    "save_mesh",
]
