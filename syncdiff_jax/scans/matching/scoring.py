"""Which candidate wins, how likely it is to be right, and what is in doubt. It is pure, and reads no label.

The score's weights are rounded from a logistic fit to all candidates on the pairs of `benchmarks/scans.py`
and SMAL's, checked with each kind left out in turn. The thresholds, and the weight of an encoder's
support, were set by eye on the same pairs.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from math import log, prod
from typing import Literal, NamedTuple

from scipy.special import expit

from syncdiff_jax.scans.matching.problem import Candidate

# A map of this quality or less is withheld.
DOUBTFUL = 0.5
# At unit area, two maps are different if their matches are this far apart in the mean.
DIFFERENT = 0.12
# The quality is a half at this cost, at this share of the shape that is shared the more, or at this lead in
# score over the best different map.
_EVEN_COST, _EVEN_SHARE, _EVEN_LEAD, _STEEPNESS = 0.39, 0.5, 0.05, 28
# And at this grip. A map that may leave parts out needs a larger lead, as that freedom gives one by chance.
_EVEN_GRIP, _EVEN_PARTIAL_LEAD = 0.02, 0.08
# The leads at which a reflection casts doubt and at which it wins, for shapes without limbs and with them.
_REFLECTION = {False: (0.045, 0.045), True: (0.1, 0.2)}
# Beyond this articulation, so much of a reflection's lead for each unit may be only a mirrored pose.
_POSED, _POSE_LEAD = 0.6, 0.4
# And so much for each share that is left out, since the other side of a shape may happen to fit better.
_CUT_LEAD = 0.2
# Only a symmetric shape fits both sides alike. Beyond this asymmetry, a lead this small leaves the side open.
_ASYMMETRIC, _TIE = 0.3, 0.025
# The encoder decides the side if the registration bears out this share of its matches.
_SUPPORTED = 0.7

Doubt = Literal["fit", "overlap", "sliding", "rival", "reflection", "side"]


class _Doubted(NamedTuple):
    quality: float
    doubt: Doubt
    other: Candidate | None = None


@dataclass(frozen=True, eq=False)
class Verdict:
    """The winner, and what speaks against it.

    Attributes:
        doubt: if the quality is low, the reason: the winner's own `fit`, an `overlap` that is small or is
            `sliding`, a `rival` of the same side, a `reflection` that may be right or wrong, or a forced
            `side`.
        other: the candidate that casts that doubt.
    """

    winner: Candidate
    quality: float
    doubt: Doubt | None
    other: Candidate | None


def score(each: Candidate) -> float:
    """Lower is better. Each logarithm has a floor, which sampling alone would give."""
    changes = (
        0.4 * log(each.bending + 0.08) + 0.4 * log(each.typical + 0.007) + 0.2 * log(each.stretch + 0.04)
    )
    # Joints that have turned explain some change, and an encoder's matches are finer than samples can show.
    # Where parts may be left out, many maps fit by chance, and its support counts for more.
    support = 0.08 * each.support**8 if each.framing.is_whole else 0.25 * each.support**2
    excuses = 0.12 * each.articulation + support
    # A small overlap fits too easily, and the freedom to leave some out improves a poor fit by chance.
    left_out = 1.5 * (1 - max(each.shares)) ** 3
    if each.framing.scale is not None:
        left_out += 0.02 + 2 * each.bending**3
    return changes - excuses + left_out + 4 * each.miss


def decide(
    candidates: Sequence[Candidate],
    apart: Callable[[Candidate, Candidate], float],
    has_limbs: bool,
    side: bool | None = None,
    winner: Candidate | None = None,
    asymmetry: Callable[[Candidate, Candidate], float] = lambda *_: 0.0,
) -> Verdict:
    """The user may have chosen the `side`, or the `winner` itself."""
    ranked = sorted(candidates, key=score)
    # A cut can hide limbs, but a body that the encoder knows in another pose has them.
    has_limbs = has_limbs or any(each.support > _SUPPORTED and each.articulation > _POSED for each in ranked)
    best = {each.mirrored: each for each in reversed(ranked)}
    is_reflected, is_open = (
        (False, False) if len(best) < 2 else _side(best, ranked, apart, has_limbs, asymmetry)
    )
    favourite = best.get(is_reflected, ranked[0])
    winner = winner or (favourite if side is None else best[side])

    doubts = _doubts(winner, ranked, apart)
    if favourite.mirrored != winner.mirrored:
        # The user's word settles a tie, unless limbs suggest a body, which always fits its mirror image.
        even = _REFLECTION[has_limbs][0] * (1 if has_limbs else -1)
        doubts.append(_Doubted(_odds(winner, favourite, even), "side", favourite))
    elif side is None and is_open:
        doubts.append(_Doubted(DOUBTFUL, "reflection", best[not winner.mirrored]))
    # Where no map fits, its rivals are beside the point.
    is_unlike = doubts[0].quality <= DOUBTFUL and not any(each.doubt == "side" for each in doubts)
    quality, (_, doubt, other) = (
        _quality(doubts),
        doubts[0] if is_unlike else min(doubts, key=lambda each: each.quality),
    )
    return Verdict(winner, quality, *((doubt, other) if quality <= DOUBTFUL else (None, None)))


def _side(
    best: Mapping[bool, Candidate],
    ranked: Sequence[Candidate],
    apart: Callable[[Candidate, Candidate], float],
    has_limbs: bool,
    asymmetry: Callable[[Candidate, Candidate], float],
) -> tuple[bool, bool]:
    """Whether the source is reflected, and whether that is in doubt."""
    direct, mirrored, (casts_doubt, wins) = best[False], best[True], _REFLECTION[has_limbs]
    lead = score(direct) - score(mirrored)
    if lead > -_TIE and any(
        each.shows_side and each.mirrored and each.support > _SUPPORTED for each in ranked
    ):
        return True, False
    unexplained = lead - _POSE_LEAD * max(direct.articulation - _POSED, mirrored.articulation - _POSED, 0)
    if unexplained - _CUT_LEAD * (1 - min(mirrored.shares)) > wins:
        # Both sides of a posed shape are searched too little to be sure.
        return True, mirrored.articulation > _POSED
    if not has_limbs and lead > 0:
        # A symmetric shape would leave both sides in the same doubt.
        qualities = [_quality(_doubts(each, ranked, apart)) for each in (direct, mirrored)]
        if qualities[0] < DOUBTFUL * qualities[1]:
            return True, True
    # If a rigid shape's mirror image is ahead, it is enough that its sides differ more than the shapes do.
    asymmetric = min(direct.bending, _ASYMMETRIC) if unexplained > _TIE and not has_limbs else _ASYMMETRIC
    return False, unexplained > casts_doubt or (lead > -_TIE and asymmetry(direct, mirrored) > asymmetric)


def _doubts(
    winner: Candidate, ranked: Sequence[Candidate], apart: Callable[[Candidate, Candidate], float]
) -> list[_Doubted]:
    """Those that remain if the winner's side is right."""
    doubts = [
        _Doubted(1 / (1 + (winner.cost / _EVEN_COST) ** 6), "fit"),
        _Doubted(1 / (1 + (_EVEN_SHARE / max(*winner.shares, 0.01)) ** 8), "overlap"),
        _Doubted(1 / (1 + (_EVEN_GRIP / max(winner.grip, 1e-3)) ** 6), "sliding"),
    ]
    rivals = (each for each in ranked if each.mirrored == winner.mirrored and apart(winner, each) > DIFFERENT)
    if rival := next(rivals, None):
        even = _EVEN_LEAD if winner.framing.is_whole else _EVEN_PARTIAL_LEAD
        doubts.append(_Doubted(_odds(winner, rival, even), "rival", rival))
    return doubts


def _odds(winner: Candidate, other: Candidate, even: float) -> float:
    return float(expit(_STEEPNESS * (score(other) - score(winner) - even)))


def _quality(doubts: Sequence[_Doubted]) -> float:
    return prod(each.quality for each in doubts)
