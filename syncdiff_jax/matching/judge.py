"""Which candidate wins, how far to believe it, and what is in doubt. It is pure, and reads no label.

`docs/matching.md` says how the weights were set.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import log, prod
from typing import Literal

from scipy.special import expit

from syncdiff_jax.matching.problem import Candidate

# A map of this quality or less gets a warning.
DOUBTFUL = 0.5
# At unit area, two maps are different if their matches are this far apart in the mean.
DIFFERENT = 0.12
# The quality is a half at this cost, at this share of the shape that is shared the more, or at this lead in
# score over the best different map.
_EVEN_COST, _EVEN_SHARE, _EVEN_LEAD, _STEEPNESS = 0.39, 0.5, 0.05, 28
# The leads at which a reflection casts doubt and at which it wins, for shapes without limbs and with them.
_REFLECTION = {False: (0.045, 0.045), True: (0.1, 0.2)}
# Beyond this articulation, so much of a reflection's lead for each unit may be only a mirrored pose.
_POSED, _POSE_LEAD = 0.6, 0.4
# And so much for each share that is left out, since the other side of a shape may happen to fit better.
_CUT_LEAD = 0.2

Doubt = Literal["fit", "overlap", "rival", "reflection", "hand"]


@dataclass(frozen=True, eq=False)
class Verdict:
    """The winner, and what speaks against it.

    Attributes:
        doubt: if the quality is low, the reason: the winner's own `fit`, its small `overlap`, a `rival` of
            the same hand, a `reflection` that may be right, or a forced `hand`.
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
    excuses = 0.12 * each.articulation + 0.08 * each.support**8
    # A small overlap fits too easily, and the freedom to leave some out improves a poor fit by chance.
    left_out = 1.5 * (1 - max(each.shares)) ** 3
    if each.framing.scale is not None:
        left_out += 0.02 + 2 * each.bending**3
    return changes - excuses + left_out + 4 * each.miss


def decide(
    candidates: Sequence[Candidate],
    apart: Callable[[Candidate, Candidate], float],
    has_limbs: bool,
    hand: bool | None = None,
    winner: Candidate | None = None,
) -> Verdict:
    """The user may have chosen the `hand`, or the `winner` itself."""
    ranked = sorted(candidates, key=score)
    best = {each.mirrored: each for each in reversed(ranked)}
    gain, (casts_doubt, wins) = 0.0, _REFLECTION[has_limbs]
    if len(best) == 2:
        pose = _POSE_LEAD * max(best[False].articulation - _POSED, best[True].articulation - _POSED, 0)
        gain = score(best[False]) - score(best[True]) - pose - _CUT_LEAD * (1 - min(best[True].shares))
    favourite = best.get(gain > wins, ranked[0])
    winner = winner or (favourite if hand is None else best[hand])

    def odds(other: Candidate, even: float) -> float:
        return float(expit(_STEEPNESS * (score(other) - score(winner) - even)))

    doubts: list[tuple[float, Doubt, Candidate | None]] = [
        (1 / (1 + (winner.cost / _EVEN_COST) ** 6), "fit", None),
        (1 / (1 + (_EVEN_SHARE / max(*winner.shares, 0.01)) ** 8), "overlap", None),
    ]
    rivals = (each for each in ranked if each.mirrored == winner.mirrored and apart(winner, each) > DIFFERENT)
    if rival := next(rivals, None):
        doubts.append((odds(rival, _EVEN_LEAD), "rival", rival))
    if favourite.mirrored != winner.mirrored:
        doubts.append((odds(favourite, casts_doubt), "hand", favourite))
    elif hand is None and casts_doubt < gain <= wins:
        doubts.append((DOUBTFUL, "reflection", best[True]))
    quality = prod(each[0] for each in doubts)
    _, doubt, other = min(doubts, key=lambda each: each[0])
    return Verdict(winner, quality, *((doubt, other) if quality <= DOUBTFUL else (None, None)))
