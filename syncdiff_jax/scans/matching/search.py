"""The order in which candidates are tried. Cheap ones go first, and one rule ends the search."""

from collections.abc import Sequence
from functools import partial
from math import inf
from typing import NamedTuple

from syncdiff_jax.runtime import in_threads
from syncdiff_jax.scans.matching.candidates import (
    Source,
    back_to_front,
    by_extremities,
    by_landmarks,
    by_rigid_icp,
    by_symmetries,
    resettled,
    tightened,
)
from syncdiff_jax.scans.matching.encoder_candidates import by_encoder
from syncdiff_jax.scans.matching.problem import Candidate, Problem
from syncdiff_jax.scans.matching.scoring import Verdict, decide, score

_CONVINCING = 0.7


class Round(NamedTuple):
    """The search ends after these sources if the winner is convincing, and has less `room` than the bar."""

    sources: Sequence[Source]
    bar: float = 0.0


def room(winner: Candidate, has_limbs: bool) -> float:
    """For a better map that is yet to be found.

    Rigid ICP finds what moved rigidly, but may exchange limbs that lie side by side. An encoder
    whose every match is borne out has found its own kind of shape.
    """
    return winner.cost * (winner.articulation**2 + has_limbs) * (1 - winner.support**2)


_ENCODER, _PART_ENCODER = (partial(by_encoder, whole=whole) for whole in (True, False))
_LANDMARKS, _PART_LANDMARKS = (partial(by_landmarks, whole=whole) for whole in (True, False))
_RIGID, _PART_RIGID = (partial(by_rigid_icp, counts=(4, 3), whole=whole) for whole in (True, False))
_TIGHTENED, _PART_TIGHTENED = (partial(tightened, whole=whole) for whole in (True, False))
_PART_EXTREMITIES = partial(by_extremities, counts=(12, 2), whole=False)

_LIMBS = (
    Round([partial(by_extremities, counts=(10, 3), whole=True)]),
    Round([back_to_front], 0.13),
    Round([partial(by_symmetries, count=7, whole=True)], inf),
)
_CLOSED = (Round([_ENCODER, _LANDMARKS], 0.06), Round([_RIGID], 0.01), Round([_TIGHTENED], 0.08), *_LIMBS)
_OPEN = (
    Round([_ENCODER, _LANDMARKS, _RIGID, _PART_LANDMARKS, _PART_RIGID], 0.01),
    Round([_TIGHTENED, _PART_TIGHTENED], 0.08),
    Round([_PART_ENCODER, _PART_EXTREMITIES]),
    Round([resettled], 0.13),
    Round([partial(by_symmetries, count=5, whole=False)]),
    Round([resettled], 0.13),
    Round([partial(by_rigid_icp, counts=(4, 2), whole=False, at_boundaries=True)]),
    *_LIMBS,
)
_PART = (
    Round([_PART_LANDMARKS, partial(by_rigid_icp, counts=(8, 6), whole=False)], 0.01),
    Round([_PART_TIGHTENED], 0.08),
    Round([_PART_ENCODER, _PART_EXTREMITIES]),
    Round([resettled]),
)
# For a second opinion on a map that is already accepted.
GLANCE = (Round([partial(by_rigid_icp, counts=(1, 1), whole=True)]),)


def search(problem: Problem, rounds: Sequence[Round] = ()) -> list[Candidate]:
    """Every candidate that was tried, the best first."""
    found: list[Candidate] = []
    for sources, bar in rounds or (_PART if problem.is_part else _OPEN if problem.scales else _CLOSED):
        jobs = [job for source in sources for job in source(problem, found)]
        found = sorted([*found, *in_threads(lambda job: job(), jobs)], key=score)
        if any(each.mirrored == problem.sides[0] for each in found):
            verdict = verdict_on(problem, found)
            if verdict.quality > _CONVINCING and room(verdict.winner, problem.has_limbs) < bar:
                break
    return found


def verdict_on(problem: Problem, found: Sequence[Candidate], winner: Candidate | None = None) -> Verdict:
    return decide(
        found,
        problem.apart,
        problem.has_limbs,
        problem.sides[0] if problem.keeps_side else None,
        winner,
        problem.asymmetry,
    )
