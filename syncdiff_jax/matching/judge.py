"""Which candidate wins, how far to believe it, and what to say if it is doubtful. No label is read.

`docs/matching.md` says how the constants were set.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import expit

from syncdiff_jax.geometry.two_level import TwoLevelSurface
from syncdiff_jax.matching.candidates import Candidate, Problem
from syncdiff_jax.registration.rigid import best_similarity

# A map of this quality or less gets a warning.
DOUBTFUL = 0.5
# At unit area, two maps are different if their matches are this far apart in the mean.
DIFFERENT = 0.12
# The quality is a half at this cost, or if the best different map costs this many times as much.
_EVEN_COST, _EVEN_LEAD = 0.39, 1.08
# At a smaller lead than this, another map is plainly better.
_BEATEN = 0.8
# Sampling alone gives about this cost, so smaller ones do not rank maps.
_NOISE = 0.02
# A reflection must lower the cost by this much, and by more where limbs have moved, since a mirror image
# of a body may fit its pose better. If the direct map is good as it is, it must cut the cost to a share.
_GAIN, _GAIN_BY_ARTICULATION, _GOOD, _SHARE_IF_GOOD = 0.035, 0.15, 0.17, 0.45
# Where no limb has moved and both hands bend much and about alike, far less stretch is evidence too.
_STILL, _POOR, _TIE, _STRETCH_SHARE = 0.5, 0.28, 1.05, 0.82
# A shape with limbs may only stand in the mirror image of the other's pose, unless it cuts the cost to this.
_SHARE_IF_LIMBS = 0.6


@dataclass(frozen=True, eq=False)
class Verdict:
    """The winner, and what speaks against it.

    Attributes:
        rival: the best different map of the winner's hand.
        shunned: a map that `--mirror` overruled.
        is_hand_open: a reflection costs clearly less, but by no more than it would for a mirrored pose.
    """

    winner: Candidate
    rival: Candidate | None
    shunned: Candidate | None
    is_hand_open: bool = False

    @property
    def may_be_mirrored(self) -> bool:
        return self.is_hand_open and not self.winner.mirrored

    @property
    def plausibility(self) -> float:
        return 1 / (1 + (self.winner.cost / _EVEN_COST) ** 6)

    @property
    def lead(self) -> float:
        """The other maps' least cost, over the winner's."""
        costs = [each.cost for each in (self.rival, self.shunned) if each]
        return (min(costs, default=np.inf) + _NOISE) / (self.winner.cost + _NOISE)

    @property
    def quality(self) -> float:
        odds = DOUBTFUL if self.may_be_mirrored else 1
        return odds * self.plausibility * float(expit(16 * (self.lead - _EVEN_LEAD)))


def judged(pair: Problem, candidates: Sequence[Candidate], winner: Candidate | None = None) -> Verdict:
    """Picks the winner, unless the user has."""
    direct, mirrored = (
        _best([each for each in candidates if each.mirrored == hand]) for hand in (False, True)
    )
    best, is_open = (
        _of_either_hand(pair, direct, mirrored) if direct and mirrored else (direct or mirrored, False)
    )
    winner = winner or best
    assert winner and best
    x = pair.x.levels
    own = x.cells[winner.images]
    rivals = [
        each
        for each in candidates
        if each.mirrored == winner.mirrored and x.distances[own, x.cells[each.images]].mean() > DIFFERENT
    ]
    shunned = best if best.mirrored != winner.mirrored else None
    return Verdict(winner, _best(rivals), shunned, is_open and not pair.keeps_hand)


def warning_of(
    x: TwoLevelSurface, verdict: Verdict, *, is_part: bool = False, has_landmarks: bool = False
) -> str | None:
    if verdict.quality > DOUBTFUL:
        return None
    landmarks = "check the landmarks, or add some" if has_landmarks else "give three or more --landmarks"
    if (shunned := verdict.shunned) and _is_clearly_better(shunned, verdict.winner):
        how = "as its mirror image" if shunned.mirrored else "without reflection"
        return f"the map is probably bad: the source fits far better {how}. Leave out --mirror"
    if shunned and verdict.plausibility > DOUBTFUL and shunned.cost < _EVEN_LEAD * verdict.winner.cost:
        return "the map is ambiguous: the source fits as well without --mirror, which swaps left and right"
    if verdict.may_be_mirrored and verdict.plausibility > DOUBTFUL:
        return (
            "the map is ambiguous: the source fits better as its mirror image, which its pose may explain. "
            "For a left and a right specimen, give --mirror yes; to confirm this map, --mirror no"
        )
    if (rival := verdict.rival) and (verdict.plausibility > DOUBTFUL or verdict.lead < _BEATEN):
        rank = "about as good" if verdict.lead > _BEATEN else f"better, by {rival.method}"
        difference = _difference(x, verdict.winner, rival)
        return f"the map is ambiguous: another is {rank}, {difference}. To settle it, {landmarks}"
    ideas = [landmarks, "try --fit"] + ([] if is_part else ["use --partial if the source is only a part"])
    return f"the map is probably bad: it bends the surface too much. For like shapes, {'; '.join(ideas)}"


def _best(candidates: Sequence[Candidate]) -> Candidate | None:
    return min(candidates, key=lambda each: each.cost, default=None)


def _of_either_hand(pair: Problem, direct: Candidate, mirrored: Candidate) -> tuple[Candidate, bool]:
    """The better of the two, and whether the hand is still open."""
    if not _is_clearly_better(mirrored, direct):
        return direct, False
    if (
        not pair.has_limbs
        or mirrored.cost < _SHARE_IF_LIMBS * direct.cost
        or direct.miss - mirrored.miss > _GAIN
    ):
        return mirrored, False
    # No pose changes the distances along the surface.
    return mirrored if mirrored.stretch < _STRETCH_SHARE * direct.stretch else direct, True


def _is_clearly_better(one: Candidate, other: Candidate) -> bool:
    articulation = max(one.articulation, other.articulation)
    if other.cost < _GOOD and one.cost > _SHARE_IF_GOOD * other.cost:
        return False
    if (
        other.cost > _POOR
        and articulation < _STILL
        and one.cost < _TIE * other.cost
        and one.stretch < _STRETCH_SHARE * other.stretch
    ):
        return True
    return other.cost - one.cost > _GAIN + _GAIN_BY_ARTICULATION * max(articulation - _STILL, 0)


def _difference(x: TwoLevelSurface, one: Candidate, other: Candidate) -> str:
    here, there = x.fine.points[one.images], x.fine.points[other.images]
    moved = np.mean(x.distances[x.cells[one.images], x.cells[other.images]] > DIFFERENT)
    turn = best_similarity(here, there, np.ones(len(here)))
    if np.linalg.norm(turn(here) - there, axis=1).mean() > np.linalg.norm(here - there, axis=1).mean() / 2:
        return f"with {moved:.0%} of the surface elsewhere, as when limbs are exchanged"
    length = np.linalg.eigh(np.cov(here.T))[1][:, -1]
    if length @ turn.rotation @ length < -0.5:
        return "with the shape turned end for end"
    degrees = np.degrees(Rotation.from_matrix(turn.rotation).magnitude())
    return f"with the shape turned by {degrees:.0f} degrees" if degrees > 20 else "with the shape shifted"
