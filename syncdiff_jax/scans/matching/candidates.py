"""The ways of proposing a map between whole shapes. Each is a `Source`, and knows nothing of the others."""

from collections.abc import Callable, Iterable, Sequence
from functools import cache, partial
from math import inf

import numpy as np
from jaxtyping import Int

from syncdiff_jax.encoder.weights import Weights, load_weights
from syncdiff_jax.evaluation.prediction import unit_features
from syncdiff_jax.geometry.nearest import nearest
from syncdiff_jax.geometry.prepared import Prepared
from syncdiff_jax.runtime import in_threads
from syncdiff_jax.scans.matching.gromov_wasserstein import by_landmarks, images_under, is_sweeping, rough_maps
from syncdiff_jax.scans.matching.orientation import oriented, reads_positions, sampled_cost
from syncdiff_jax.scans.matching.problem import Candidate, Framing, Problem
from syncdiff_jax.scans.matching.registration.rigid import Similarity, best_similarity
from syncdiff_jax.scans.matching.registration.rigid_icp import alignments

SPATIAL, INTRINSIC = "alignment in space", "distances along the surface"
# How many of each kind are tried: in the first hand, and in the other.
_TIGHTENED, _ROUGH = (2, 1), (10, 3)
_SYMMETRIES = 7
# An encoder whose map of a few samples costs this much is not run on every vertex.
_HOPELESS = 0.6

Jobs = Iterable[Callable[[], Candidate]]
# It reads the candidates so far, the best first, and returns the work for more. That may run side by side.
Source = Callable[[Problem, Sequence[Candidate]], Jobs]
shipped = cache(load_weights)


def standing(weights: Weights, x: Prepared, y: Prepared, mirrored: bool) -> tuple[Prepared, Prepared]:
    """Both shapes, as these weights need them: cut at their seams, reflected and turned."""
    x, y = (shape.cut_at(weights.seam_angle) for shape in (x, y))
    y = y.mirrored if mirrored else y
    if weights.knows_one_hand:
        x, y = min((x, y), (x.mirrored, y.mirrored), key=lambda both: sampled_cost(weights, *both))
    return oriented(weights, x, y, turn_x=True) if reads_positions(weights) else (x, y)


def encoder_hands(problem: Problem) -> tuple[bool, ...]:
    """A body fits its mirror image too, so that is tried only on request, and then beside the direct map."""
    if problem.x.shuns_shipped or problem.y.shuns_shipped:
        return ()
    return problem.hands if problem.hands[0] else (False,)


def encoder(name: str, hopeless: float = _HOPELESS) -> Source:
    def source(problem: Problem, _: Sequence[Candidate]) -> Jobs:
        weights = shipped(name)
        # Every encoder knows bodies. One can pass on a long bone, but is less exact there than an alignment.
        for hand in encoder_hands(problem) if problem.has_limbs else ():
            shapes = standing(weights, problem.x, problem.y, hand)
            if sampled_cost(weights, *shapes) <= hopeless:
                on_x, on_y = in_threads(partial(unit_features, weights), shapes)
                y_to_x = nearest(on_y, on_x, reach=0.3)
                yield partial(problem.from_dense, f"the {name} encoder", Framing(hand), y_to_x)

    return source


def for_merged_limbs(problem: Problem, so_far: Sequence[Candidate]) -> Jobs:
    """They make even a right map of samples look hopeless, so this encoder is always run in full."""
    return encoder("topkids", inf)(problem, so_far) if problem.x.handles or problem.y.handles else ()


def in_space(first: int, other: int) -> Source:
    """So many rigid alignments of either hand, from many turns, each then bent onto the target."""

    def source(problem: Problem, _: Sequence[Candidate]) -> Jobs:
        def lay(framing: Framing, start: Similarity) -> Candidate:
            return problem.measured(SPATIAL, framing, problem.icp(framing).from_start(start))

        icps = {Framing(hand): problem.icp(Framing(hand)) for hand in problem.hands}
        work = zip(icps.values(), (first, other), strict=False)
        starts = in_threads(lambda each: alignments(each[0].y.coarse, each[0].x.coarse, each[1]), work)
        return [
            partial(lay, framing, start) for framing, some in zip(icps, starts, strict=True) for start in some
        ]

    return source


def tightened(problem: Problem, so_far: Sequence[Candidate]) -> Jobs:
    """The best maps so far, with the limbs that they missed."""
    for hand, count in zip(problem.hands, _TIGHTENED, strict=False):
        for each in _whole(so_far, hand)[:count]:
            method = f"{each.method}, then {INTRINSIC}"
            yield partial(_from_rough, problem, hand, problem.x.levels.cells[each.images], method)


def by_extremities(problem: Problem, _: Sequence[Candidate]) -> Jobs:
    maps = rough_maps(problem.x.levels, problem.y.levels, _ROUGH[0])
    for hand, count in zip(problem.hands, _ROUGH, strict=False):
        yield from (partial(_from_rough, problem, hand, each) for each in maps[:count])


def turned_over(problem: Problem, so_far: Sequence[Candidate]) -> Jobs:
    """The limbs where the best map of the other hand has them. On a symmetric body that is back to front."""
    hand, cells = problem.hands[0], problem.x.levels.cells

    def lay(other: Candidate) -> Candidate:
        # The first attempt twists the limbs, whose goals are inside out.
        return _from_rough(problem, hand, cells[_from_rough(problem, hand, cells[other.images]).images])

    return [partial(lay, each) for each in _whole(so_far, not hand)[:1]]


def by_symmetries(problem: Problem, so_far: Sequence[Candidate]) -> Jobs:
    """The best direct map with limbs exchanged, and the best mirrored one with its sides exchanged."""
    x, y = problem.x.levels, problem.y.levels
    best = [_whole(so_far, hand)[0] for hand in problem.hands]
    for shape in (x, y):
        for own in rough_maps(shape, shape, _SYMMETRIES + 1)[1:]:
            start = x.cells[best[-1 if is_sweeping(shape, own) else 0].images]
            start = start[own] if shape is y else images_under(x, own, start)
            yield partial(_from_rough, problem, problem.hands[0], start)


def by_anchors(problem: Problem, _: Sequence[Candidate]) -> Jobs:
    """From the user's landmarks: rigidly, and by the distances to them."""
    if not (anchors := problem.anchors):
        return
    x, y = problem.x.levels, problem.y.levels
    rough = by_landmarks(x, y, x.cells[anchors.on_x.nearest_vertices], y.cells[anchors.on_y.nearest_vertices])

    def lay(framing: Framing, kind: str) -> Candidate:
        icp = problem.icp(framing)
        if kind == "rigid":
            ends = anchors.on_y.blend(icp.y.fine.points), anchors.on_x.blend(x.fine.points)
            goals = icp.from_start(best_similarity(*ends, np.ones(len(ends[0]))))
        else:
            goals = x.coarse.points[rough] if kind == "rough" else problem.tightener.goals(rough)
        return problem.measured("the landmarks", framing, icp.from_goals(goals, pinned=True))

    yield from (
        partial(lay, Framing(hand), kind) for hand in problem.hands for kind in ("rigid", "rough", "tight")
    )


def _whole(candidates: Sequence[Candidate], mirrored: bool) -> list[Candidate]:
    return [each for each in candidates if each.framing == Framing(mirrored)]


def _from_rough(
    problem: Problem, mirrored: bool, y_to_x: Int[np.ndarray, " _"], method: str = INTRINSIC
) -> Candidate:
    """From a map of Y's first samples to X's samples."""
    return problem.from_goals(method, Framing(mirrored), problem.tightener.goals(y_to_x))
