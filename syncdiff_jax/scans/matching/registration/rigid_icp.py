"""The ways in which one surface may lie on another: iterated closest points from many starts at once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from syncdiff_jax.geometry.mesh import unit
from syncdiff_jax.geometry.two_level import DeformationGraph
from syncdiff_jax.scans.matching.registration.rigid import Similarity, best_similarity, spread_ratio

# How far a point would go for a normal that agrees, if the smaller of the two surfaces has unit area.
_NORMAL_WEIGHT = 0.18
# Two alignments are the same if they put the points within this share of the radius.
_SAME = 0.3
# Where a piece is tried on a larger one: at so many places, and spins about the normal.
_PLACES, _SPINS = 100, 8
# The cube's rotations pair the principal axes. The icosahedron's serve where those axes are uncertain.
_ROTATIONS = np.vstack([Rotation.create_group(name).as_matrix() for name in "OI"]).astype(np.float32)
_CUBE = 24


class _Stage(NamedTuple):
    """So many rounds, in which `seekers` of each surface look among `sought` of the other's points."""

    rounds: int
    seekers: int
    sought: int
    survivors: float
    width: float


# A point this `width` from the other surface counts 1/e.
_STAGES = (_Stage(3, 32, 160, 0.2, 0.22), _Stage(6, 64, 300, 0.3, 0.14), _Stage(8, 128, 400, 1.0, 0.11))
# Fewer would often all be one alignment, and leave its rivals unseen.
_FEWEST_SURVIVORS = 20


class _Frame(NamedTuple):
    """Right-handed principal axes as columns, and the deviation along each."""

    centre: Float[np.ndarray, "1 3"]
    axes: Float[np.ndarray, "3 3"]
    deviations: Float[np.ndarray, " 3"]

    @classmethod
    def of(cls, graph: DeformationGraph) -> "_Frame":
        shares = graph.mass[None] / graph.mass.sum()
        centred = graph.points - shares @ graph.points
        variances, axes = np.linalg.eigh(centred.T * shares @ centred)
        return cls(shares @ graph.points, axes * np.linalg.det(axes), np.sqrt(np.abs(variances)))

    @property
    def radius(self) -> float:
        return float(np.linalg.norm(self.deviations))


def alignments(
    moving: DeformationGraph, fixed: DeformationGraph, count: int, scales: Sequence[float], leeway: float
) -> list[Similarity]:
    """Up to `count` different ones, those first that explain the most of both surfaces.

    Each starts from one of the `scales`, and may change that by the factor `leeway`. Without scales the
    shapes are whole, and so have one centre and one size.
    """
    own, theirs = _Frame.of(moving), _Frame.of(fixed)
    starts = [_off_centre(moving, fixed, scale) for scale in scales]
    found = _joined(starts or [_centred(own, theirs, _ROTATIONS, theirs.radius / own.radius)])
    first_scale = found.scale
    for stage in _STAGES:
        for _ in range(stage.rounds):
            size = np.sqrt(np.minimum(found.scale**2 * moving.mass.sum(), fixed.mass.sum()))
            start, end, gaps = _closest_both_ways(found, moving, fixed, stage, _NORMAL_WEIGHT * size)
            weights = np.exp(-np.minimum((gaps / (stage.width * size[:, 0])) ** 2, 30))
            scale = np.clip(spread_ratio(start, end, weights), first_scale / leeway, first_scale * leeway)
            found = best_similarity(start, end, weights, scale)
        kept = np.argsort(-weights.mean(axis=1))[: max(round(stage.survivors * len(gaps)), _FEWEST_SURVIVORS)]
        found, first_scale = found[kept], first_scale[kept]
    return _different(found, moving, _SAME * min(theirs.radius, own.radius * found.scale[0].item()), count)


def _centred(own: _Frame, theirs: _Frame, rotations: Float[np.ndarray, "b 3 3"], scale: float) -> Similarity:
    rotation, scales = (
        own.axes @ rotations @ theirs.axes.T,
        np.full((len(rotations), 1, 1), scale, np.float32),
    )
    return Similarity(rotation, scales, theirs.centre - own.centre @ (scales * rotation))


def _off_centre(moving: DeformationGraph, fixed: DeformationGraph, scale: float) -> Similarity:
    """A cut moves the centre, so that is tried aside too. A small piece could be anywhere."""
    ratio = scale**2 * moving.mass.sum() / fixed.mass.sum()
    if ratio < 0.5:
        return _everywhere(moving, fixed, scale)
    if ratio > 2:
        back = _everywhere(fixed, moving, 1 / scale)
        return Similarity(back.rotation.mT, 1 / back.scale, -scale * back.shift @ back.rotation.mT)
    own, theirs = _Frame.of(moving), _Frame.of(fixed)
    steps = (theirs.axes * theirs.deviations).T
    starts = [_centred(own, theirs, _ROTATIONS, scale)]
    for step in (steps[2] * 1.2, steps[2] * 0.6, steps[1] * 0.8):
        for side in (step, -step):
            starts.append(
                _centred(own, theirs._replace(centre=theirs.centre + side), _ROTATIONS[:_CUBE], scale)
            )
    return _joined(starts)


def _everywhere(piece: DeformationGraph, larger: DeformationGraph, scale: float) -> Similarity:
    """Puts two of the piece's points on each of many places, at every spin about the normal."""

    def frames(normals: np.ndarray, spins: int) -> np.ndarray:
        first = unit(np.cross(normals, np.eye(3)[np.abs(normals).argmin(axis=1)]))[:, None]
        angles, normals = np.arange(spins)[:, None] * 2 * np.pi / spins, normals[:, None]
        first = np.cos(angles) * first + np.sin(angles) * np.cross(normals, first)
        axes = np.broadcast_arrays(first, np.cross(normals, first), normals)
        return np.stack(axes, axis=2).reshape(-1, 3, 3)

    central = np.argsort(np.linalg.norm(piece.points[:24] - _Frame.of(piece).centre, axis=1))[:2]
    theirs, places = frames(larger.normals[:_PLACES], _SPINS), np.repeat(larger.points[:_PLACES], _SPINS, 0)
    rotation = (frames(piece.normals[central], 1).mT[:, None] @ theirs).astype(np.float32)
    shift = places[:, None] - scale * piece.points[central, None, None] @ rotation
    rotation = rotation.reshape(-1, 3, 3)
    return Similarity(rotation, np.full((len(rotation), 1, 1), scale, np.float32), shift.reshape(-1, 1, 3))


def _joined(several: Sequence[Similarity]) -> Similarity:
    return Similarity(*map(np.concatenate, zip(*(vars(each).values() for each in several), strict=True)))


def _closest_both_ways(
    now: Similarity,
    moving: DeformationGraph,
    fixed: DeformationGraph,
    stage: _Stage,
    weight: float | np.ndarray,
) -> tuple[Float[np.ndarray, "b p 3"], Float[np.ndarray, "b p 3"], Float[np.ndarray, "b p"]]:
    """For every start: points of the moving surface at rest, their partners, and the gaps between them."""

    def closest(
        points: np.ndarray, normals: np.ndarray, graph: DeformationGraph, weight: np.ndarray
    ) -> tuple:
        places, theirs = graph.points[: stage.sought], graph.normals[: stage.sought]
        queries = np.concatenate([points, weight**2 * normals, np.ones_like(points[..., :1])], axis=-1)
        columns = np.vstack([places.T, theirs.T, -np.vecdot(places, places) / 2])
        # A few starts at a time, so that their products stay in the processor's cache.
        found = np.vstack(
            [(some @ columns).argmax(axis=2) for some in np.array_split(queries, len(queries) // 8 + 1)]
        )
        steps, rotations = places[found] - points, weight * (theirs[found] - normals)
        return places[found], np.sqrt(np.vecdot(steps, steps) + np.vecdot(rotations, rotations))

    count, weights = min(stage.seekers, len(moving.mass), len(fixed.mass)), weight * np.ones_like(now.scale)
    own, theirs = moving.points[:count], fixed.points[:count]
    ends, gaps = closest(now(own), moving.normals[:count] @ now.rotation, fixed, weights)
    back = (theirs - now.shift) @ now.rotation.mT / now.scale, fixed.normals[:count] @ now.rotation.mT
    starts, back_gaps = closest(*back, moving, weights / now.scale)
    return (
        np.concatenate([np.broadcast_to(own, ends.shape), starts], axis=1),
        np.concatenate([ends, np.broadcast_to(theirs, starts.shape)], axis=1),
        np.concatenate([gaps, now.scale[:, 0] * back_gaps], axis=1),
    )


def _different(found: Similarity, moving: DeformationGraph, apart: float, count: int) -> list[Similarity]:
    places, kept = found(moving.points[:16]), [0]
    for index in range(1, len(places)):
        if np.linalg.norm(places[kept] - places[index], axis=2).mean(axis=1).min() > apart:
            kept.append(index)
    return [found[index] for index in kept[:count]]
