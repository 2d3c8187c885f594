"""Turning, scaling and shifting points, for many starts at once."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

_POLAR_ROUNDS = 7
# The four entries of each entry's minor, in a flattened 3 × 3 matrix.
_MINORS = np.array(
    [
        np.roll(np.arange(9).reshape(3, 3), (-i, -j), (0, 1)).ravel()
        for i, j in ((1, 1), (2, 2), (1, 2), (2, 1))
    ]
)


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


def nearest_rotations(matrices: Float[np.ndarray, "*b 3 3"]) -> Float[np.ndarray, "*b 3 3"]:
    """The polar factors, without reflection, in a tenth of the time that as many SVDs take.

    Adding the cofactors keeps the singular vectors, and turns σ₁ − σ₂ into (σ₁ − σ₂)(1 − σ₃).
    """
    now = np.ascontiguousarray(matrices.reshape(-1, 9).T)
    now = now + np.eye(3, dtype=now.dtype).reshape(9, 1) * (1e-4 * np.abs(now).max(axis=0) + 1e-15)
    for left in range(_POLAR_ROUNDS, -1, -1):
        now *= np.sqrt(3 / np.einsum("an,an->n", now, now))
        if left:
            a, b, c, d = now[_MINORS]
            now += a * b - c * d
    return now.T.reshape(matrices.shape)


def best_similarity(
    start: Float[np.ndarray, "*b n 3"], end: Float[np.ndarray, "*b n 3"], weights: Float[np.ndarray, "*#b n"]
) -> Similarity:
    """Procrustes without reflection. The scale is the ratio of the spreads, so wrong pairs keep it."""
    shares = (weights / weights.sum(axis=-1, keepdims=True))[..., None, :]
    from_centre, to_centre = shares @ start, shares @ end
    start, end = start - from_centre, end - to_centre
    rotation = nearest_rotations((start.mT * shares) @ end)
    scale = np.sqrt((shares @ end**2).sum(-1) / np.maximum((shares @ start**2).sum(-1), 1e-30))[..., None]
    return Similarity(rotation, scale, to_centre - from_centre @ (scale * rotation))
