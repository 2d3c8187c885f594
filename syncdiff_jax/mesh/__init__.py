"""Mesh files, repair and simplification."""

from syncdiff_jax.mesh.types import Mesh

__all__ = ["Mesh"]
