"""From a mesh to its Laplacian, eigenbasis, gradients, descriptors and geodesics, in NumPy and SciPy."""

from syncdiff_jax.geometry.descriptors import descriptors
from syncdiff_jax.geometry.geodesics import geodesic_distances
from syncdiff_jax.geometry.operators import Operators, compute_operators

__all__ = ["Operators", "compute_operators", "descriptors", "geodesic_distances"]
