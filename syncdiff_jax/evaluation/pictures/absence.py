"""How pictures and pages show what a shape has and its counterpart lacks."""

import numpy as np
from jaxtyping import Bool, UInt8

from syncdiff_jax.geometry.surface import Surface

GREY = 180


def greyed(colours: UInt8[np.ndarray, "n 3"], absent: Bool[np.ndarray, " n"]) -> UInt8[np.ndarray, "n 3"]:
    return np.where(absent[:, None], np.uint8(GREY), colours)


def shared_area(surface: Surface, absent: Bool[np.ndarray, " file"]) -> float:
    """The share of the area that was matched, or of a cloud's points, that has a counterpart."""
    mesh, present = surface.mesh, ~absent[surface.to_file]
    if mesh.is_point_cloud:
        return float(present.mean())
    return float(np.average(present[mesh.faces].mean(axis=1), weights=mesh.face_areas()))
