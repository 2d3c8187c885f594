"""Mesh files, repair and simplification."""

from syncdiff_jax.mesh.lists import read_indices, read_names
from syncdiff_jax.mesh.load import MESH_SUFFIXES, as_mesh, load_mesh
from syncdiff_jax.mesh.save import save_mesh
from syncdiff_jax.mesh.types import Mesh

__all__ = ["MESH_SUFFIXES", "Mesh", "as_mesh", "load_mesh", "read_indices", "read_names", "save_mesh"]
