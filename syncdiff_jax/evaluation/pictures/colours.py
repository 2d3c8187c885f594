"""The colours that a map transfers from one mesh to the other, and the grey of what has no counterpart."""

import numpy as np
from jaxtyping import Bool, Float, UInt8

from syncdiff_jax.evaluation.pictures.pose import Pose
from syncdiff_jax.geometry.surface import Surface

GREY = 180


def position_colours(posed: Pose, points: Float[np.ndarray, "p 3"]) -> UInt8[np.ndarray, "p 3"]:
    """Smooth, vivid RGB colours for points on the posed mesh, given in its file's coordinates.

    They change along all three axes, so that left and right limbs differ.
    """
    variances = np.diag(posed.covariance)
    # Left and right lie across the picture for a standing figure, and into it for an animal seen side on.
    order = [1, 0, 2] if variances[1] >= 0.5 * variances[0] else [0, 2, 1]
    # The floor keeps the noise across a flat shape from becoming colour.
    covariance = posed.covariance[np.ix_(order, order)] + (0.004 * variances.max() + 1e-12) * np.eye(3)
    whitening = np.linalg.inv(np.linalg.cholesky(covariance))
    length, side, rest = whitening @ (posed.frame.place(points) - posed.centroid)[:, order].T
    channels = np.stack(
        [1.7 * side + 0.3 * rest, 0.75 * length, 0.5 * rest - 1.1 * side - 0.2 * length], axis=1
    )
    rgb = 0.59 + 0.41 * np.tanh(channels - 0.5 * channels.mean(axis=1, keepdims=True))
    return np.round(255 * rgb).astype(np.uint8)


def greyed(colours: UInt8[np.ndarray, "n 3"], absent: Bool[np.ndarray, " n"]) -> UInt8[np.ndarray, "n 3"]:
    return np.where(absent[:, None], np.uint8(GREY), colours)


def shared_area(surface: Surface, absent: Bool[np.ndarray, " file"]) -> float:
    """The share of the area that was matched, or of a cloud's points, that has a counterpart."""
    mesh, present = surface.mesh, ~absent[surface.to_file]
    if mesh.is_point_cloud:
        return float(present.mean())
    return float(np.average(present[mesh.faces].mean(axis=1), weights=mesh.face_areas()))
