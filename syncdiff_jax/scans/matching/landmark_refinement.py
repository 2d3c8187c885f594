"""Getting more from a user's landmarks where the shapes are unlike, and closest points mislead."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int

from syncdiff_jax.geometry.prepared import Prepared
from syncdiff_jax.geometry.surface_points import SurfacePoints, at_vertices
from syncdiff_jax.runtime import in_threads
from syncdiff_jax.scans.matching.candidates import by_landmarks, by_rigid_icp
from syncdiff_jax.scans.matching.problem import Candidate, Framing, Problem
from syncdiff_jax.scans.matching.registration.non_rigid_icp import Anchors, NonRigidIcp
from syncdiff_jax.scans.matching.scoring import DIFFERENT

# A map that costs less is finer than twins and averages are.
_UNLIKE = 0.2
# The most that registering a shape to its own mirror image may cost.
_SYMMETRIC = 0.15
# At unit area: the spacing of the samples, and how far one of them speaks for its neighbours.
_BESIDE, _BLUR = 0.04, 0.03


def guided(problem: Problem, winner: Candidate) -> tuple[NonRigidIcp, Candidate]:
    """What to register finely: the winner, or a map that also heeds the landmarks' twins and the way back."""
    if not problem.anchors or winner.framing.scale or winner.cost < _UNLIKE:
        return problem.icp(winner.framing), winner
    anchors, side = _with_twins(problem, problem.anchors, winner), winner.mirrored
    forth = winner
    if anchors is not problem.anchors:
        problem = replace(problem, sides=(side,), anchors=anchors)
        pinned = problem.icp(winner.framing).from_goals(winner.samples, pinned=True)
        forth = _cheapest(problem, [problem.measured(winner.method, winner.framing, pinned)])
    back = _cheapest(
        Problem(problem.y, problem.x, sides=(side,), anchors=Anchors(anchors.on_y, anchors.on_x))
    )
    icp = problem.icp(winner.framing)
    return icp, problem.measured(
        winner.method, winner.framing, icp.from_goals(_between(problem, forth, back), pinned=True)
    )


def _cheapest(problem: Problem, known: Sequence[Candidate] = ()) -> Candidate:
    found = in_threads(lambda job: job(), list(by_landmarks(problem, known, whole=True)))
    return min([*known, *found], key=lambda each: each.cost)


def _between(problem: Problem, forth: Candidate, back: Candidate) -> Float[np.ndarray, "m 3"]:
    """Each sample's place, averaged with X's samples that land on it. So no part of X is left bare."""
    x, y = problem.x.levels, problem.y.levels
    weights = np.exp(-((y.distances[:, y.cells[back.images]] / _BLUR) ** 2)) * x.coarse.mass
    own = weights.sum(axis=1).mean()
    # Two limbs have no meaningful average.
    weights *= x.distances[x.cells[forth.images]] < 2 * DIFFERENT
    goals = (weights @ x.coarse.points + own * forth.samples) / (weights.sum(axis=1, keepdims=True) + own)
    return goals.astype(np.float32)


def _with_twins(problem: Problem, given: Anchors, found: Candidate) -> Anchors:
    """Where both shapes have two like sides, a landmark on one side also places its twin on the other."""
    across_x, across_y = in_threads(_twin_vertices, (problem.x, problem.y))
    if across_x is None or across_y is None:
        return given
    # A shape may have several planes of symmetry, and the map must take the one found to the other.
    x, y = problem.x.levels, problem.y.levels
    one_way, other_way = across_x[found.images], found.images[y.cells[across_y[y.samples]]]
    if x.distances[x.cells[one_way], x.cells[other_way]].mean() > DIFFERENT:
        return given
    on_x, on_y = across_x[given.on_x.nearest_vertices], across_y[given.on_y.nearest_vertices]
    gaps = np.linalg.norm(y.fine.points[on_y, None] - given.on_y.blend(y.fine.points), axis=2)
    is_new = gaps.min(axis=1) > _BESIDE
    if not is_new.any():
        return given
    return Anchors(_joined(given.on_x, on_x[is_new], problem.x), _joined(given.on_y, on_y[is_new], problem.y))


def _twin_vertices(shape: Prepared) -> Int[np.ndarray, " n"] | None:
    own = Problem(shape, shape, sides=(True,))
    best = min((job() for job in by_rigid_icp(own, [], (2, 0), whole=True)), key=lambda each: each.cost)
    return (
        own.icp(Framing(True)).moved_along(best.samples, np.arange(shape.size))[1]
        if best.cost < _SYMMETRIC
        else None
    )


def _joined(given: SurfacePoints, vertices: Int[np.ndarray, " p"], shape: Prepared) -> SurfacePoints:
    more = at_vertices(shape.operators.mesh, vertices)
    return SurfacePoints(*map(np.concatenate, zip(vars(given).values(), vars(more).values(), strict=True)))
