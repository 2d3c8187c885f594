"""Landmark files, as their tools write them."""

from syncdiff_jax.formats.landmarks.model import Landmarks

__all__ = ["Landmarks"]
