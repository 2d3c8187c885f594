"""The ways of proposing a map. Each is a `Source`, and knows nothing of the others or of the judge."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np
from jaxtyping import Float, Int

from syncdiff_jax.encoder.weights import Weights, load_weights
from syncdiff_jax.geometry.bending_change import bending_change
from syncdiff_jax.geometry.nearest import nearest
from syncdiff_jax.geometry.prepared import Prepared
from syncdiff_jax.inference.orientation import oriented, reads_positions, sampled_cost
from syncdiff_jax.inference.prediction import unit_features
from syncdiff_jax.matching.gromov_wasserstein import Tightener, by_landmarks, rough_maps
from syncdiff_jax.registration.non_rigid_icp import Anchors, NonRigidIcp
from syncdiff_jax.registration.rigid import Similarity, alignments, best_similarity
from syncdiff_jax.runtime import in_threads

SPATIAL, INTRINSIC = "alignment in space", "distances along the surface"
# How many of each kind are tried: without a reflection, and with one.
_TIGHTENED, _ROUGH = (2, 1), (10, 3)
_SYMMETRIES = 7
# A symmetry that moves the points this far in the mean exchanges more than two limbs.
_SWEEPING = 0.1
# An encoder's match is borne out if the surface settles this near it.
_BORNE_OUT = 0.05
# An encoder whose map of a few samples costs this much is not run on every vertex.
_HOPELESS = 0.6


@dataclass(frozen=True, eq=False)
class Candidate:
    """Y's samples, laid on X.

    Attributes:
        images: X's vertex under each sample.
        bending: see `bending_change`.
        stretch: the mean change of distances along the surface, as a share of their mean.
        miss: how far the landmarks land from their partners, in the mean.
        articulation: 0 if Y moved rigidly, and about 1 if its parts turned every way.
        dense: an encoder's own match for every vertex of Y.
        support: the share of an encoder's matches that the laid surface bears out.
    """

    method: str
    mirrored: bool
    samples: Float[np.ndarray, "m 3"]
    images: Int[np.ndarray, " m"]
    bending: float
    stretch: float
    miss: float
    articulation: float
    dense: Int[np.ndarray, " n"] | None = None
    support: float = 0.0

    @property
    def cost(self) -> float:
        return self.bending + self.miss


@dataclass(frozen=True, eq=False)
class Problem:
    """Two shapes to be matched. X is the target and Y the source, so a part is the paper's partial shape.

    Attributes:
        hands: whether Y is reflected, for each choice that is tried. The first gets the most effort.
        keeps_hand: only the first hand can win, though the other may cast doubt on it.
    """

    x: Prepared
    y: Prepared
    is_part: bool = False
    hands: tuple[bool, ...] = (False, True)
    anchors: Anchors | None = None
    keeps_hand: bool = False

    @property
    def has_limbs(self) -> bool:
        return self.x.levels.has_limbs or self.y.levels.has_limbs

    @cached_property
    def icps(self) -> dict[bool, NonRigidIcp]:
        x, y = in_threads(lambda shape: shape.levels, (self.x, self.y))
        return {
            hand: NonRigidIcp(x, y.reflected if hand else y, self.is_part, self.anchors)
            for hand in self.hands
        }

    @cached_property
    def tightener(self) -> Tightener:
        return Tightener(self.x.levels, self.y.levels)

    def laid(self, method: str, mirrored: bool, samples: Float[np.ndarray, "m 3"]) -> Candidate:
        icp, miss = self.icps[mirrored], 0.0
        x, y, (images, articulation) = icp.x, icp.y, icp.landings(samples)
        if self.anchors:
            landed = images[y.cells[self.anchors.on_y.nearest_vertices]]
            miss = float(x.distances[x.cells[landed], x.cells[self.anchors.on_x.nearest_vertices]].mean())
        bending = bending_change(x, y, images, y.samples)
        cells = x.cells[images]
        stretch = float(np.abs(x.distances[cells][:, cells] - y.distances).mean() / y.distances.mean())
        return Candidate(method, mirrored, samples, images, bending, stretch, miss, articulation)

    def of_dense(self, method: str, mirrored: bool, y_to_x: Int[np.ndarray, " n"]) -> Candidate:
        icp = self.icps[mirrored]
        goals = icp.x.fine.points[y_to_x[icp.y.samples]]
        found = self.laid(method, mirrored, icp.from_goals(goals))
        support = np.mean(np.linalg.norm(found.samples - goals, axis=1) < _BORNE_OUT)
        return replace(found, dense=y_to_x, support=float(support))

    def of_rough(self, method: str, mirrored: bool, y_to_x: Int[np.ndarray, " _"]) -> Candidate:
        """From a map of Y's first samples to X's samples."""
        return self.laid(method, mirrored, self.icps[mirrored].from_goals(self.tightener.goals(y_to_x)))

    def standing(self, weights: Weights, mirrored: bool) -> tuple[Prepared, Prepared]:
        """Both shapes, as these weights need them: cut at their seams, reflected and turned."""
        x, y = (shape.cut_at(weights.seam_angle) for shape in (self.x, self.y))
        y = y.mirrored if mirrored else y
        if weights.knows_one_hand:
            x, y = min((x, y), (x.mirrored, y.mirrored), key=lambda both: sampled_cost(weights, *both))
        return oriented(weights, x, y, turn_x=True) if reads_positions(weights) else (x, y)


# It reads the candidates so far, the best first, and returns the work for more. That may run side by side.
Source = Callable[[Problem, Sequence[Candidate]], Iterable[Callable[[], Candidate]]]
shipped = cache(load_weights)


def encoder(name: str) -> Source:
    def source(pair: Problem, _: Sequence[Candidate]) -> Iterable[Callable[[], Candidate]]:
        if pair.x.shuns_shipped or pair.y.shuns_shipped:
            return
        weights = shipped(name)
        # A body fits its mirror image too, so that is tried only on request, and then beside the direct map.
        for hand in pair.hands if pair.hands[0] else (False,):
            shapes = pair.standing(weights, hand)
            if sampled_cost(weights, *shapes) <= _HOPELESS:
                on_x, on_y = in_threads(partial(unit_features, weights), shapes)
                yield partial(pair.of_dense, f"the {name} encoder", hand, nearest(on_y, on_x, reach=0.3))

    return source


def in_space(direct: int, reflected: int) -> Source:
    """So many rigid alignments, from many turns, each then bent onto the target."""

    def source(pair: Problem, _: Sequence[Candidate]) -> Iterable[Callable[[], Candidate]]:
        def lay(hand: bool, start: Similarity) -> Candidate:
            return pair.laid(SPATIAL, hand, pair.icps[hand].from_start(start))

        def starts(hand: bool) -> list[Similarity]:
            count, icp = direct if hand == pair.hands[0] else reflected, icps[hand]
            return alignments(icp.y.coarse, icp.x.coarse, count, pair.is_part)

        icps = pair.icps
        for hand, found in zip(pair.hands, in_threads(starts, pair.hands), strict=True):
            yield from (partial(lay, hand, start) for start in found)

    return source


def tightened(pair: Problem, so_far: Sequence[Candidate]) -> Iterable[Callable[[], Candidate]]:
    """The best alignments in space, with the limbs that they missed."""
    for hand, count in zip(pair.hands, _TIGHTENED, strict=False):
        for each in [each for each in so_far if each.mirrored == hand and each.method == SPATIAL][:count]:
            yield partial(
                pair.of_rough, f"{SPATIAL}, then {INTRINSIC}", hand, pair.x.levels.cells[each.images]
            )


def by_extremities(pair: Problem, _: Sequence[Candidate]) -> Iterable[Callable[[], Candidate]]:
    maps = rough_maps(pair.x.levels, pair.y.levels, _ROUGH[0])
    for hand, count in zip(pair.hands, _ROUGH, strict=False):
        yield from (partial(pair.of_rough, INTRINSIC, hand, each) for each in maps[:count])


def turned_over(pair: Problem, so_far: Sequence[Candidate]) -> Iterable[Callable[[], Candidate]]:
    """The limbs where the best map of the other hand has them. On a symmetric body that is back to front."""
    hand, cells = pair.hands[0], pair.x.levels.cells

    def lay(other: Candidate) -> Candidate:
        # The first laying twists the limbs, whose goals are inside out.
        return pair.of_rough(
            INTRINSIC, hand, cells[pair.of_rough(INTRINSIC, hand, cells[other.images]).images]
        )

    return [partial(lay, each) for each in so_far if each.mirrored != hand][:1]


def by_symmetries(pair: Problem, so_far: Sequence[Candidate]) -> Iterable[Callable[[], Candidate]]:
    """The best direct map with limbs exchanged, and the best mirrored one with its sides exchanged."""
    hand = pair.hands[0]
    best = [next(each for each in so_far if each.mirrored == which) for which in pair.hands]
    for shape in (pair.x.levels, pair.y.levels):
        for own in rough_maps(shape, shape, _SYMMETRIES + 1)[1:]:
            is_sweeping = shape.distances[np.arange(len(own)), own].mean() > _SWEEPING
            start = pair.x.levels.cells[best[-1 if is_sweeping else 0].images]
            if shape is pair.y.levels:
                start = start[own]
            else:
                start = own[shape.distances[start, : len(own)].argmin(axis=1)]
            yield partial(pair.of_rough, INTRINSIC, hand, start)


def by_anchors(pair: Problem, _: Sequence[Candidate]) -> Iterable[Callable[[], Candidate]]:
    """From the user's landmarks: rigidly, and by the distances to them."""
    if not (anchors := pair.anchors):
        return
    x, y = pair.x.levels, pair.y.levels
    rough = by_landmarks(x, y, x.cells[anchors.on_x.nearest_vertices], y.cells[anchors.on_y.nearest_vertices])

    def lay(hand: bool, kind: str) -> Candidate:
        icp = pair.icps[hand]
        if kind == "rigid":
            ends = anchors.on_y.blend(icp.y.fine.points), anchors.on_x.blend(x.fine.points)
            goals = icp.from_start(best_similarity(*ends, np.ones(len(ends[0]))))
        else:
            goals = x.coarse.points[rough] if kind == "rough" else pair.tightener.goals(rough)
        return pair.laid("the landmarks", hand, icp.from_goals(goals, pinned=True))

    kinds = ("rigid",) if pair.is_part else ("rigid", "rough", "tight")
    yield from (partial(lay, hand, kind) for hand in pair.hands for kind in kinds)
