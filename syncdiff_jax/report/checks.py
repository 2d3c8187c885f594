"""Checking that a map fits its meshes, before anything is written."""

import numpy as np
from jaxtyping import Int

from syncdiff_jax.errors import InputError
from syncdiff_jax.mesh import Mesh


def check_map(name: str, matches: Int[np.ndarray, " _"], start: Mesh, end: Mesh) -> None:
    """Raises `InputError` unless `matches` holds a vertex of `end` for each vertex of `start`."""
    if len(matches) != len(start.vertices):
        raise InputError(f"{name} has {len(matches)} entries, for a mesh of {len(start.vertices)} vertices")
    if matches.min() < 0 or matches.max() >= len(end.vertices):
        raise InputError(f"{name} has an index outside 0 to {len(end.vertices) - 1}")
