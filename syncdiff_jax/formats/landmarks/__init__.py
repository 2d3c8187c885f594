"""Landmark files, as their tools write them."""

from syncdiff_jax.formats.landmarks.kinds import LANDMARK_SUFFIXES, read_landmarks, write_landmarks
from syncdiff_jax.formats.landmarks.model import Landmarks
from syncdiff_jax.formats.landmarks.morphometric import read_specimens, write_specimens

__all__ = [
    "LANDMARK_SUFFIXES",
    "Landmarks",
    "read_landmarks",
    "read_specimens",
    "write_landmarks",
    "write_specimens",
]
