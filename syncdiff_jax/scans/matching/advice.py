"""What to tell the user about a doubtful map."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from syncdiff_jax.scans.matching.problem import Candidate, Problem
from syncdiff_jax.scans.matching.registration.rigid import best_similarity
from syncdiff_jax.scans.matching.scoring import DIFFERENT, Verdict, score

# A map whose score is this much lower is plainly better.
_BEATEN = 0.15


class Advice(NamedTuple):
    """Why a map is doubtful, and what to try with the flags of `match`."""

    reason: str
    remedy: str


def advice_on(problem: Problem, verdict: Verdict) -> Advice | None:
    if verdict.doubt is None:
        return None
    winner, other = verdict.winner, verdict.other
    landmarks = "check the landmarks, or add some" if problem.anchors else "give three or more --landmarks"
    settle = f"To settle it, {landmarks}"
    if verdict.doubt == "overlap":
        return Advice("the shapes share too little to fix the map", settle)
    if verdict.doubt == "sliding":
        return Advice("the part that the shapes share can slide, as along a shaft", settle)
    if other is None:
        ideas = [landmarks, "try --fit"] + ["use --partial if the source is only a part"] * (
            not problem.is_part
        )
        return Advice("the map bends the surface too much", f"For like shapes, {'; '.join(ideas)}")
    is_beaten = score(winner) - score(other) > _BEATEN
    if verdict.doubt == "side":
        rank, how = "far better" if is_beaten else "as well", "with" if other.mirrored else "without"
        return Advice(
            f"the shapes fit {rank} {how} a reflection, against the side that was given", "Leave out --mirror"
        )
    if verdict.doubt == "reflection":
        return Advice(
            "it is ambiguous whether one shape is left and the other right",
            "If so, give --mirror yes; if they are of one side, give --mirror no",
        )
    rank = f"better, by {other.method}" if is_beaten else "about as good"
    return Advice(f"the map is ambiguous: another is {rank}, {_difference(problem, winner, other)}", settle)


def _difference(problem: Problem, one: Candidate, other: Candidate) -> str:
    x, (ours, theirs) = problem.x.levels, problem.shared_images(one, other)
    if len(ours) < len(problem.y.levels.samples) / 4:
        return "with another part of the shapes shared"
    here, there = x.fine.points[ours], x.fine.points[theirs]
    rotation = best_similarity(here, there)
    if (
        np.linalg.norm(rotation(here) - there, axis=1).mean()
        > np.linalg.norm(here - there, axis=1).mean() / 2
    ):
        moved = np.mean(x.distances[x.cells[ours], x.cells[theirs]] > DIFFERENT)
        return f"with {moved:.0%} of the surface elsewhere, as when limbs are exchanged"
    length = np.linalg.eigh(np.cov(here.T))[1][:, -1]
    if length @ rotation.rotation @ length < -0.5:
        return "with the shape reversed end for end"
    degrees = np.degrees(Rotation.from_matrix(rotation.rotation).magnitude())
    return f"with the shape rotated by {degrees:.0f} degrees" if degrees > 20 else "with the shape shifted"
