"""The ways of proposing a map between shapes of which either may lack a part of the other."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import Float, Int

from syncdiff_jax.evaluation.prediction import unit_features
from syncdiff_jax.geometry.nearest import nearest
from syncdiff_jax.geometry.two_level import DeformationGraph, TwoLevelSurface
from syncdiff_jax.runtime import in_threads
from syncdiff_jax.scans.matching import partial_transport
from syncdiff_jax.scans.matching.candidates import (
    INTRINSIC,
    SPATIAL,
    Jobs,
    Source,
    encoder_hands,
    shipped,
    standing,
)
from syncdiff_jax.scans.matching.gromov_wasserstein import images_under, is_sweeping, rough_maps
from syncdiff_jax.scans.matching.problem import Candidate, Framing, Problem
from syncdiff_jax.scans.matching.registration.rigid import Similarity, best_similarity
from syncdiff_jax.scans.matching.registration.rigid_icp import trimmed_alignments

# The scale if one shape keeps 70% of its area, and the factor by which a search may change a scale.
_TYPICAL_SCALE, _LEEWAY = 0.7**-0.5, 1.15
# Files whose areas differ by more than this factor are taken to differ in their unit.
_SAME_UNIT = 16.0
# How many of each kind are tried: in the first hand, and in the other.
_TIGHTENED, _TRANSPORTED, _RESETTLED = (2, 1), (12, 2), (3, 1)
_SYMMETRIES = 5
# The share of a shape that counts as near its rim.
_NEAR_RIM = 0.4
# At unit area. An encoder's match is heeded if the reverse match leads back to within this.
_ROUND_TRIP = 0.1


def scales(problem: Problem) -> list[float]:
    """The `Framing.scale`s to start from: the files' own, and what rims suggest. Whole shapes have none."""
    if (own := problem.file_scale) is None or problem.is_part:
        return [own] if own else []
    x, y = in_threads(lambda shape: shape.uncapped, (problem.x, problem.y))
    lacks_x, lacks_y = x.is_open or y.has_pieces, y.is_open or x.has_pieces
    guesses = [_TYPICAL_SCALE] * lacks_x + [1 / _TYPICAL_SCALE] * lacks_y + [1.0] * (lacks_x and lacks_y)
    if not guesses or abs(np.log(own**2)) > np.log(_SAME_UNIT):
        return guesses
    return [own, *(each for each in guesses if abs(np.log(each / own)) > np.log(_LEEWAY) / 2)]


def in_space(first: int, other: int, *, by_rims: bool = False) -> Source:
    """So many rigid alignments of either hand that may leave much out, each then bent onto the target.

    Those find large overlaps. A small one lies along both rims, so `by_rims` aligns only what is near them.
    """

    def source(problem: Problem, _: Sequence[Candidate]) -> Jobs:
        def starts(hand: bool) -> list[Similarity]:
            shapes = y.reflected if hand else y, x
            moving, fixed = (_near_rim(each) if by_rims else each.coarse for each in shapes)
            count = first if hand == problem.hands[0] else other
            return trimmed_alignments(moving, fixed, scales(problem)[: 1 if by_rims else None], count, leeway)

        x, y = problem.x.uncapped, problem.y.uncapped
        # A part would grow, to explain more of the whole.
        leeway = 1.0 if problem.is_part else _LEEWAY
        if by_rims and not (x.is_open and y.is_open):
            return
        for hand, found in zip(problem.hands, in_threads(starts, problem.hands), strict=True):
            yield from (partial(_from_start, problem, SPATIAL, hand, start) for start in found)

    return source


def by_anchors(problem: Problem, _: Sequence[Candidate]) -> Jobs:
    if not (anchors := problem.anchors):
        return
    for hand in problem.hands:
        y = problem.y.uncapped.reflected if hand else problem.y.uncapped
        ends = anchors.on_y.blend(y.fine.points), anchors.on_x.blend(problem.x.uncapped.fine.points)
        yield partial(
            _from_start, problem, "the landmarks", hand, best_similarity(*ends, np.ones(len(ends[0])))
        )


def tightened(problem: Problem, so_far: Sequence[Candidate]) -> Jobs:
    """The best maps so far, with the limbs that they missed."""
    for each in _best(problem, so_far, _TIGHTENED):
        yield partial(
            _from_rough,
            problem,
            each,
            each.mirrored,
            problem.x.uncapped.cells[each.images],
            each.overlap.on_y,
        )


def by_symmetries(problem: Problem, so_far: Sequence[Candidate]) -> Jobs:
    """The best map of either hand, with the sides or some limbs of the more complete shape exchanged."""
    x, y, starts = problem.x.uncapped, problem.y.uncapped, _best(problem, so_far, (1, 1))
    shape = x if starts[0].shares[0] < starts[0].shares[1] else y
    for own in rough_maps(shape, shape, _SYMMETRIES + 1)[1:]:
        for start in starts if is_sweeping(shape, own) else starts[:1]:
            cells, sent = x.cells[start.images], start.overlap.on_y
            if shape is y:
                cells, sent = cells[own], sent[own]
            else:
                cells = images_under(x, own, cells)
            yield partial(_from_rough, problem, start, problem.hands[0], cells, sent)


def by_extremities(problem: Problem, _: Sequence[Candidate]) -> Jobs:
    x, y = problem.x.uncapped, problem.y.uncapped
    found = partial_transport.transports(x, y, scales(problem), _LEEWAY**0.5, _TRANSPORTED[0])
    for hand, count in zip(problem.hands, _TRANSPORTED, strict=False):
        yield from (partial(_from_transport, problem, hand, each) for each in found[:count])


def resettled(problem: Problem, so_far: Sequence[Candidate]) -> Jobs:
    """The best maps so far, settled further at the scale that each turned out to have."""

    def lay(start: Candidate) -> Candidate:
        icp = problem.icp(start.framing)
        found = problem.measured(start.method, start.framing, icp.settled(icp.settled(start.samples)))
        return replace(found, dense=start.dense, support=start.support)

    return [partial(lay, each) for each in _best(problem, so_far, _RESETTLED)]


def encoder(name: str, *, at_one_size: bool) -> Source:
    """With `at_one_size`, it sees the smaller shape as a part of the larger; else each at unit area."""

    def source(problem: Problem, _: Sequence[Candidate]) -> Jobs:
        weights, scale, x, y = shipped(name), scales(problem)[0], problem.x, problem.y
        for hand in encoder_hands(problem):
            if not at_one_size:
                shapes = standing(weights, x, y, hand)
            elif scale <= 1:
                shapes = standing(weights, x, replace(y, scale=scale), hand)
            else:
                shapes = standing(weights, y, replace(x, scale=1 / scale), hand)[::-1]
            on_x, on_y = in_threads(partial(unit_features, weights), shapes)
            y_to_x, own = nearest(on_y, on_x, reach=0.3), y.uncapped
            trips = own.fine.points[nearest(on_x[y_to_x[own.samples]], on_y)] - own.coarse.points
            heeded = np.exp(-np.vecdot(trips, trips) / _ROUND_TRIP**2)
            yield partial(problem.from_dense, f"the {name} encoder", Framing(hand, scale), y_to_x, heeded)

    return source


def _near_rim(shape: TwoLevelSurface) -> DeformationGraph:
    graph, is_near = shape.coarse, shape.inland <= np.quantile(shape.inland, _NEAR_RIM)
    return replace(
        graph, points=graph.points[is_near], normals=graph.normals[is_near], mass=graph.mass[is_near]
    )


def _best(problem: Problem, so_far: Sequence[Candidate], counts: tuple[int, int]) -> list[Candidate]:
    own = [each for each in so_far if each.framing.scale is not None]
    hands = zip(problem.hands, counts, strict=False)
    return [each for hand, count in hands for each in [each for each in own if each.mirrored == hand][:count]]


def _from_start(problem: Problem, method: str, mirrored: bool, start: Similarity) -> Candidate:
    framing, unscaled = (
        Framing(mirrored, float(start.scale[0, 0])),
        replace(start, scale=np.ones_like(start.scale)),
    )
    return problem.measured(method, framing, problem.icp(framing).from_start(unscaled))


def _from_rough(
    problem: Problem,
    start: Candidate,
    mirrored: bool,
    y_to_x: Int[np.ndarray, " p"],
    sent: Float[np.ndarray, " p"],
) -> Candidate:
    """From a map of Y's first samples to X's samples, at about the scale of `start`."""
    x, y, scale = problem.x.uncapped, problem.y.uncapped, start.framing.scale or 1.0
    found = partial_transport.tightened(
        x, y, y_to_x, sent, scale, (scale / _LEEWAY**0.5, scale * _LEEWAY**0.5)
    )
    return _from_transport(problem, mirrored, found)


def _from_transport(problem: Problem, mirrored: bool, found: partial_transport.Transport) -> Candidate:
    return problem.from_goals(INTRINSIC, Framing(mirrored, found.scale), found.goals, found.sent)
