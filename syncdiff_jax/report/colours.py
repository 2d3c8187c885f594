"""The colouring that a map carries from one mesh to the other."""

import numpy as np
from jaxtyping import UInt8

from syncdiff_jax.report.pose import Pose


def position_colours(posed: Pose) -> UInt8[np.ndarray, "n 3"]:
    """Smooth, vivid RGB colours that change along all three axes, so that left and right limbs differ."""
    spread = np.sqrt(np.maximum(np.diag(posed.covariance), 0))
    # The floor keeps the noise across a flat shape from becoming colour.
    spread = np.maximum(spread, 0.1 * spread.max() + 1e-12)
    wide, tall, deep = ((posed.mesh.vertices - posed.centroid) / spread).T
    long, broad = (tall, wide) if spread[1] >= spread[0] else (wide, tall)
    channels = np.stack([1.5 * broad, 0.9 * long, 0.8 * deep - 0.5 * long - 0.6 * broad], axis=1)
    grey = channels.mean(axis=1, keepdims=True)
    rgb = 0.56 + 0.44 * np.tanh(channels - 0.6 * grey)
    return np.round(255 * rgb).astype(np.uint8)
