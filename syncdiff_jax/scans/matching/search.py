"""The order in which candidates are tried. Cheap ones go first, and one rule ends the search."""

from collections.abc import Sequence
from math import inf
from typing import NamedTuple

from syncdiff_jax.runtime import in_threads
from syncdiff_jax.scans.matching import candidates as whole
from syncdiff_jax.scans.matching import incomplete
from syncdiff_jax.scans.matching.candidates import Source
from syncdiff_jax.scans.matching.judge import Verdict, decide, score
from syncdiff_jax.scans.matching.problem import Candidate, Problem

_BELIEVED = 0.7


class Round(NamedTuple):
    """The search ends after these sources if the winner is believed, and has less `room` than the bar."""

    sources: Sequence[Source]
    bar: float = 0.0


def room(winner: Candidate, has_limbs: bool) -> float:
    """For a better map that is yet to be found.

    Alignment in space finds what moved rigidly, but may exchange limbs that lie side by side. An encoder
    whose every match is borne out has found its own kind of shape.
    """
    return winner.cost * (winner.articulation**2 + has_limbs) * (1 - winner.support**4)


_HUMANS, _IN_SPACE = whole.encoder("humans"), whole.in_space(4, 3)
_PARTIAL = incomplete.encoder("partial", at_one_size=True)
_LIMBS = (
    Round([whole.by_extremities, whole.for_merged_limbs]),
    Round([whole.turned_over], 0.13),
    Round([whole.by_symmetries], inf),
)
_CLOSED = (
    Round([_HUMANS, whole.by_anchors], 0.06),
    Round([_IN_SPACE], 0.01),
    Round([whole.tightened], 0.08),
    *_LIMBS,
)
_OPEN = (
    Round([_HUMANS, whole.by_anchors, _IN_SPACE, incomplete.by_anchors, incomplete.in_space(4, 3)], 0.01),
    Round([whole.tightened, incomplete.tightened], 0.08),
    Round([incomplete.encoder("humans_cropped", at_one_size=False), _PARTIAL, incomplete.by_extremities]),
    Round([incomplete.resettled], 0.13),
    Round([incomplete.by_symmetries]),
    Round([incomplete.resettled], 0.13),
    Round([incomplete.in_space(4, 2, by_rims=True)]),
    *_LIMBS,
)
_PART = (
    Round([incomplete.by_anchors, incomplete.in_space(8, 6)], 0.01),
    Round([incomplete.tightened], 0.08),
    Round([_PARTIAL, incomplete.by_extremities]),
    Round([incomplete.resettled]),
)
# For a second opinion on a map that is already believed.
GLANCE = (Round([whole.in_space(1, 1)]),)


def search(problem: Problem, rounds: Sequence[Round] = ()) -> list[Candidate]:
    """Every candidate that was tried, the best first."""
    found: list[Candidate] = []
    for sources, bar in rounds or (
        _PART if problem.is_part else _OPEN if incomplete.scales(problem) else _CLOSED
    ):
        jobs = [job for source in sources for job in source(problem, found)]
        found = sorted([*found, *in_threads(lambda job: job(), jobs)], key=score)
        if any(each.mirrored == problem.hands[0] for each in found):
            verdict = verdict_on(problem, found)
            if verdict.quality > _BELIEVED and room(verdict.winner, problem.has_limbs) < bar:
                break
    return found


def verdict_on(problem: Problem, found: Sequence[Candidate], winner: Candidate | None = None) -> Verdict:
    return decide(
        found, problem.apart, problem.has_limbs, problem.hands[0] if problem.keeps_hand else None, winner
    )
