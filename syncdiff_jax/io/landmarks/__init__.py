"""Landmark files, as their tools write them."""

from syncdiff_jax.io.landmarks.kinds import (
    WRITTEN_SUFFIXES,
    is_landmark_file,
    read_landmarks,
    read_specimens,
    write_landmarks,
    write_specimens,
)
from syncdiff_jax.io.landmarks.model import Landmarks

__all__ = [
    "WRITTEN_SUFFIXES",
    "Landmarks",
    "is_landmark_file",
    "read_landmarks",
    "read_specimens",
    "write_landmarks",
    "write_specimens",
]
