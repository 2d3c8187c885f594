"""The ways of proposing a map. Each is a `Source`, and knows nothing of the others.

Most serve both readings of a pair. With `whole`, the shapes overlap fully. Without it, either may go on where
the other ends, and a candidate also finds their overlap and their relative scale.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from syncdiff_jax.geometry.two_level import DeformationGraph, TwoLevelSurface
from syncdiff_jax.runtime import in_threads
from syncdiff_jax.scans.matching import transport
from syncdiff_jax.scans.matching.problem import LEEWAY, Candidate, Framing, Problem
from syncdiff_jax.scans.matching.registration.rigid import Similarity, best_similarity
from syncdiff_jax.scans.matching.registration.rigid_icp import alignments
from syncdiff_jax.scans.matching.transport import RoughMap

RIGID_ICP, TRANSPORT, LANDMARKS = "rigid ICP", "optimal transport", "the landmarks"
# The share of a shape that counts as near its open boundary.
_NEAR_BOUNDARY = 0.4

Jobs = Iterable[Callable[[], Candidate]]
Ranked = Sequence[Candidate]
# How many candidates are tried on the problem's first side, and on the other.
Counts = tuple[int, int]
# It reads the candidates so far, the best first, and returns the work for more. That may run in parallel.
Source = Callable[[Problem, Ranked], Jobs]


def by_rigid_icp(
    problem: Problem, _: Ranked, counts: Counts, *, whole: bool, at_boundaries: bool = False
) -> Jobs:
    """Rigid alignments from many rotations, each then bent onto the target.

    A small overlap lies along both open boundaries, so `at_boundaries` aligns only what is near them.
    """
    x, y = problem.surfaces(whole)
    scales = () if whole else problem.scales[: 1 if at_boundaries else None]

    def starts(side: tuple[bool, int]) -> list[Similarity]:
        shapes = y.reflected if side[0] else y, x
        moving, fixed = (_near_boundary(each) if at_boundaries else each.coarse for each in shapes)
        # A part would grow, to explain more of the whole.
        return alignments(moving, fixed, side[1], scales, 1.0 if whole or problem.is_part else LEEWAY)

    if not at_boundaries or (x.is_open and y.is_open):
        found = in_threads(starts, zip(problem.sides, counts, strict=False))
        for mirrored, some in zip(problem.sides, found, strict=True):
            yield from (partial(_from_start, problem, RIGID_ICP, mirrored, start, whole) for start in some)


def by_landmarks(problem: Problem, _: Ranked, *, whole: bool) -> Jobs:
    """From the user's landmarks: rigidly and, between whole shapes, by the distances to them."""
    if not (anchors := problem.anchors):
        return
    x, y = problem.surfaces(whole)
    rough = transport.by_landmarks(
        x, y, x.cells[anchors.on_x.nearest_vertices], y.cells[anchors.on_y.nearest_vertices]
    )

    def candidate(mirrored: bool, kind: str) -> Candidate:
        moving, weights = y.reflected if mirrored else y, None
        start = best_similarity(anchors.on_y.blend(moving.fine.points), anchors.on_x.blend(x.fine.points))
        if not whole:
            return _from_start(problem, LANDMARKS, mirrored, start, whole)
        icp = problem.icp(Framing(mirrored))
        if kind == "tight":
            goals, weights, _ = transport.tightened(x, y, RoughMap(rough, np.ones(len(rough))))
        else:
            goals = icp.from_start(start) if kind == "rigid" else x.coarse.points[rough]
        return problem.measured(LANDMARKS, Framing(mirrored), icp.from_goals(goals, True, weights))

    for mirrored in problem.sides:
        yield from (
            partial(candidate, mirrored, kind) for kind in ("rigid", "rough", "tight")[: 3 if whole else 1]
        )


def tightened(problem: Problem, so_far: Ranked, *, whole: bool) -> Jobs:
    """The best maps so far, with the limbs that they missed."""
    for each in _best(problem, so_far, (2, 1), whole):
        method = f"{each.method}, then {TRANSPORT}"
        yield partial(_from_rough, problem, each.mirrored, _rough(problem, each), method)


def by_extremities(problem: Problem, _: Ranked, counts: Counts, *, whole: bool) -> Jobs:
    x, y = problem.surfaces(whole)
    limits = None if whole else _limits(problem.scales)
    if limits:
        maps = transport.partial_maps(x, y, counts[0], problem.scales, limits)
    else:
        maps = transport.whole_maps(x, y, counts[0])
    found = list(in_threads(lambda rough: transport.tightened(x, y, rough, limits), maps))
    for mirrored, count in zip(problem.sides, counts, strict=False):
        yield from (partial(_from_transport, problem, mirrored, each, TRANSPORT) for each in found[:count])


def by_symmetries(problem: Problem, so_far: Ranked, count: int, *, whole: bool) -> Jobs:
    """The best map with some limbs exchanged, and the best of the other side with left and right exchanged.

    Of two incomplete shapes, only the more complete one shows its symmetries.
    """
    (x, y), starts = problem.surfaces(whole), _best(problem, so_far, (1, 1), whole)
    for shape in (x, y) if whole else [x if starts[0].shares[0] < starts[0].shares[1] else y]:
        for own, *_ in transport.whole_maps(shape, shape, count + 1)[1:]:
            sweeping = starts[-1:] if whole else starts
            for start in sweeping if transport.is_sweeping(shape, own) else starts[:1]:
                cells, sent, scale = _rough(problem, start)
                if shape is y:
                    rough = RoughMap(cells[own], sent[own], scale)
                else:
                    rough = RoughMap(transport.images_under(x, own, cells), sent, scale)
                yield partial(_from_rough, problem, problem.sides[0], rough)


def back_to_front(problem: Problem, so_far: Ranked) -> Jobs:
    """The limbs where the other side's best map has them. On a symmetric body that is back to front."""

    def candidate(other: Candidate) -> Candidate:
        # The first attempt twists the limbs, whose goals are inside out.
        twisted = _from_rough(problem, problem.sides[0], _rough(problem, other))
        return _from_rough(problem, problem.sides[0], _rough(problem, twisted))

    return [partial(candidate, each) for each in _best(problem, so_far, (0, 1), whole=True)]


def resettled(problem: Problem, so_far: Ranked) -> Jobs:
    """The best maps of incomplete shapes, settled further at the scale that each turned out to have."""

    def candidate(start: Candidate) -> Candidate:
        icp = problem.icp(start.framing)
        found = problem.measured(start.method, start.framing, icp.settled(icp.settled(start.samples)))
        return replace(found, dense=start.dense, support=start.support)

    return [partial(candidate, each) for each in _best(problem, so_far, (3, 1), whole=False)]


def _best(problem: Problem, so_far: Ranked, counts: Counts, whole: bool) -> list[Candidate]:
    own = [each for each in so_far if each.framing.is_whole == whole]
    sides = zip(problem.sides, counts, strict=False)
    return [each for side, count in sides for each in [one for one in own if one.mirrored == side][:count]]


def _near_boundary(shape: TwoLevelSurface) -> DeformationGraph:
    graph, is_near = shape.coarse, shape.inland <= np.quantile(shape.inland, _NEAR_BOUNDARY)
    return replace(
        graph, points=graph.points[is_near], normals=graph.normals[is_near], mass=graph.mass[is_near]
    )


def _limits(scales: Sequence[float]) -> tuple[float, float]:
    return min(scales) / LEEWAY**0.5, max(scales) * LEEWAY**0.5


def _rough(problem: Problem, found: Candidate) -> RoughMap:
    x = problem.surfaces(found.framing.is_whole)[0]
    return RoughMap(x.cells[found.images], found.overlap.on_y, found.framing.scale)


def _from_start(problem: Problem, method: str, mirrored: bool, start: Similarity, whole: bool) -> Candidate:
    framing = Framing(mirrored, None if whole else start.scale.item())
    start = replace(start, scale=start.scale / (framing.scale or 1))
    return problem.measured(method, framing, problem.icp(framing).from_start(start))


def _from_rough(problem: Problem, mirrored: bool, rough: RoughMap, method: str = TRANSPORT) -> Candidate:
    limits = _limits([rough.scale]) if rough.scale else None
    return _from_transport(
        problem, mirrored, transport.tightened(*problem.surfaces(not limits), rough, limits), method
    )


def _from_transport(problem: Problem, mirrored: bool, found: transport.Transport, method: str) -> Candidate:
    return problem.from_goals(method, Framing(mirrored, found.scale), found.goals, found.weights)
