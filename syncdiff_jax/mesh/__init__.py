"""`Mesh`, from and to files; its repair and resampling, with the way back to the file's vertices."""

from syncdiff_jax.mesh.load import MESH_SUFFIXES, as_mesh, load_mesh
from syncdiff_jax.mesh.save import save_mesh
from syncdiff_jax.mesh.types import Mesh

__all__ = ["MESH_SUFFIXES", "Mesh", "as_mesh", "load_mesh", "save_mesh"]
