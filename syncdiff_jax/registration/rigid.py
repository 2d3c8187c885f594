"""The ways in which one surface may lie on another: iterated closest points from many starts at once."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from syncdiff_jax.geometry.two_level import DeformationGraph, unit

# In units of the fixed surface's radius: how far a point would go for a normal that agrees.
_NORMAL_WEIGHT = 0.25
# Each is rounds, moving points, and the share of the starts that goes on.
_HEATS = ((3, 48, 0.3), (8, 128, 1.0))
_FIXED_POINTS = 400
_PLACES, _SPINS = 100, 8
# Two alignments are the same if they put the points within this share of the radius.
_SAME = 0.3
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
    start: Float[np.ndarray, "*b n 3"], end: Float[np.ndarray, "*b n 3"], weights: Float[np.ndarray, " n"]
) -> Similarity:
    """Procrustes without reflection. The scale is the ratio of the spreads, so wrong pairs keep it."""
    shares = (weights / weights.sum())[None]
    from_centre, to_centre = shares @ start, shares @ end
    start, end = start - from_centre, end - to_centre
    rotation = nearest_rotations((start.mT * shares) @ end)
    scale = np.sqrt((shares @ end**2).sum(-1) / np.maximum((shares @ start**2).sum(-1), 1e-30))[..., None]
    return Similarity(rotation, scale, to_centre - from_centre @ (scale * rotation))


def alignments(
    moving: DeformationGraph, fixed: DeformationGraph, count: int, is_part: bool = False
) -> list[Similarity]:
    """Up to `count` different ones, the closest fit first. A part keeps its size."""
    found, radius = (_starts_of_part if is_part else _starts_of_whole)(moving, fixed), _frame(fixed)[1]
    for rounds, points, share in _HEATS:
        for _ in range(rounds):
            found, gaps = _closer(found, moving, fixed, points, _NORMAL_WEIGHT * radius, is_part)
        found = found[np.argsort(gaps)[: max(round(share * len(gaps)), count)]]
    places, kept = found(moving.points[:16]), [0]
    for index in range(1, len(places)):
        if np.linalg.norm(places[kept] - places[index], axis=2).mean(axis=1).min() > _SAME * radius:
            kept.append(index)
    return [found[index] for index in kept[:count]]


def _frame(net: DeformationGraph) -> tuple[Float[np.ndarray, "1 3"], float, Float[np.ndarray, "3 3"]]:
    """The centre, the root-mean-square radius, and right-handed principal axes as columns."""
    shares = net.mass[None] / net.mass.sum()
    centred = net.points - shares @ net.points
    variances, axes = np.linalg.eigh(centred.T * shares @ centred)
    return shares @ net.points, float(np.sqrt(variances.sum())), axes * np.linalg.det(axes)


def _starts_of_whole(moving: DeformationGraph, fixed: DeformationGraph) -> Similarity:
    """The cube's turns pair the principal axes. The icosahedron's serve where those axes are uncertain."""
    (own_centre, own_radius, own_axes), (centre, radius, axes) = _frame(moving), _frame(fixed)
    turns = np.vstack([Rotation.create_group(name).as_matrix() for name in "OI"]).astype(np.float32)
    rotation, scale = own_axes @ turns @ axes.T, np.full((len(turns), 1, 1), radius / own_radius, np.float32)
    return Similarity(rotation, scale, centre - own_centre @ (scale * rotation))


def _starts_of_part(moving: DeformationGraph, fixed: DeformationGraph) -> Similarity:
    """Lays two of the part's points on each of many places of the whole, at every spin about the normal."""

    def frames(normals: np.ndarray, spins: int) -> np.ndarray:
        first = unit(np.cross(normals, np.eye(3)[np.abs(normals).argmin(axis=1)]))[:, None]
        angles, normals = np.arange(spins)[:, None] * 2 * np.pi / spins, normals[:, None]
        first = np.cos(angles) * first + np.sin(angles) * np.cross(normals, first)
        return np.stack(np.broadcast_arrays(first, np.cross(normals, first), normals), axis=2).reshape(
            -1, 3, 3
        )

    central = np.argsort(np.linalg.norm(moving.points[:24] - _frame(moving)[0], axis=1))[:2]
    theirs, places = (
        frames(fixed.normals[:_PLACES], _SPINS),
        np.repeat(fixed.points[:_PLACES], _SPINS, axis=0),
    )
    rotation = (frames(moving.normals[central], 1).mT[:, None] @ theirs).astype(np.float32)
    shift = places[:, None] - moving.points[central, None, None] @ rotation
    rotation = rotation.reshape(-1, 3, 3)
    return Similarity(rotation, np.ones((len(rotation), 1, 1), np.float32), shift.reshape(-1, 1, 3))


def _closer(
    now: Similarity,
    moving: DeformationGraph,
    fixed: DeformationGraph,
    count: int,
    normal_weight: float,
    is_part: bool,
) -> tuple[Similarity, Float[np.ndarray, " b"]]:
    """One round for every start, and each one's mean distance before it."""

    def closest(
        points: np.ndarray, normals: np.ndarray, net: DeformationGraph, weight: float
    ) -> tuple[np.ndarray, np.ndarray]:
        keys = np.hstack([net.points, weight * net.normals])[:_FIXED_POINTS]
        queries = np.concatenate([points, weight * normals, np.ones_like(points[..., :1])], axis=-1)
        columns = np.vstack([keys.T, -np.vecdot(keys, keys) / 2])
        found = np.stack([(each @ columns).argmax(axis=1) for each in queries])
        return net.points[found], np.linalg.norm(keys[found] - queries[..., :6], axis=2).mean(axis=1)

    own, theirs, scale = moving.points[:count], fixed.points[:count], float(now.scale[0, 0, 0])
    end, gaps = closest(now(own), moving.normals[:count] @ now.rotation, fixed, normal_weight)
    start = np.broadcast_to(own, end.shape)
    if not is_part:
        back = (theirs - now.shift) @ now.rotation.mT / scale, fixed.normals[:count] @ now.rotation.mT
        sources, back_gaps = closest(*back, moving, normal_weight / scale)
        start = np.concatenate([start, sources], axis=1)
        end = np.concatenate([end, np.broadcast_to(theirs, sources.shape)], axis=1)
        gaps = gaps + scale * back_gaps
    rotation = best_similarity(start, end, np.ones(start.shape[1], np.float32)).rotation
    shift = end.mean(axis=1, keepdims=True) - start.mean(axis=1, keepdims=True) @ (now.scale * rotation)
    return Similarity(rotation, now.scale, shift), gaps
