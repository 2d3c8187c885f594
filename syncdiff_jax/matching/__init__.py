"""The map between two meshes of anyone's."""

from syncdiff_jax.matching.pipeline import match
from syncdiff_jax.matching.result import Match

__all__ = ["Match", "match"]
