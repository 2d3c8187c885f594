"""Similarities, and the Procrustes fit of one, for many sets of points at once."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float


@dataclass(frozen=True, eq=False)
class Similarity:
    """Takes rows p to scale · p · rotation + shift. Each may have leading axes, for several at once."""

    rotation: Float[np.ndarray, "*b 3 3"]
    scale: Float[np.ndarray, "*b 1 1"]
    shift: Float[np.ndarray, "*b 1 3"]

    def __call__(self, points: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, "*b n 3"]:
        return points @ (self.scale * self.rotation) + self.shift

    def __getitem__(self, index: int | np.ndarray) -> "Similarity":
        return Similarity(self.rotation[index], self.scale[index], self.shift[index])


def spread_ratio(
    start: Float[np.ndarray, "*b n 3"], end: Float[np.ndarray, "*b n 3"], weights: Float[np.ndarray, "*#b n"]
) -> Float[np.ndarray, "*b 1 1"]:
    """The scale from `start` to `end`. Unlike that of least squares, it does not shrink with wrong pairs."""
    shares = (weights / weights.sum(axis=-1, keepdims=True))[..., None, :]
    before, after = ((shares @ (each - shares @ each) ** 2).sum(-1, keepdims=True) for each in (start, end))
    return np.sqrt(after / np.maximum(before, 1e-30))


def best_similarity(
    start: Float[np.ndarray, "*b n 3"],
    end: Float[np.ndarray, "*b n 3"],
    weights: Float[np.ndarray, "*#b n"] | None = None,
    scale: Float[np.ndarray, "*b 1 1"] | float | None = None,
) -> Similarity:
    """Procrustes without reflection. By default the scale is the `spread_ratio`."""
    weights = np.ones(start.shape[-2], start.dtype) if weights is None else weights
    scale = spread_ratio(start, end, weights) if scale is None else scale
    shares = (weights / weights.sum(axis=-1, keepdims=True))[..., None, :]
    from_centre, to_centre = shares @ start, shares @ end
    start, end = start - from_centre, end - to_centre
    left, _, right = np.linalg.svd((start.mT * shares) @ end)
    left[..., 2] *= np.sign(np.linalg.det(left @ right))[..., None]
    rotation, scale = left @ right, scale * np.ones_like(left[..., :1, :1])
    return Similarity(rotation, scale, to_centre - from_centre @ (scale * rotation))
