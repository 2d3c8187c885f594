"""What to tell the user about a map that the judge doubts."""

import numpy as np
from scipy.spatial.transform import Rotation

from syncdiff_jax.scans.matching.problem import Candidate, Problem
from syncdiff_jax.scans.matching.registration.rigid import best_similarity
from syncdiff_jax.scans.matching.scoring import DIFFERENT, Verdict, score

# A map whose score is this much lower is plainly better.
_BEATEN = 0.15


def warning_of(problem: Problem, verdict: Verdict) -> str | None:
    if verdict.doubt is None:
        return None
    winner, other = verdict.winner, verdict.other
    landmarks = "check the landmarks, or add some" if problem.anchors else "give three or more --landmarks"
    if verdict.doubt == "overlap":
        return f"the map is uncertain: the shapes share too little to fix it. To settle it, {landmarks}"
    if other is None:
        ideas = [landmarks, "try --fit"] + ["use --partial if the source is only a part"] * (
            not problem.is_part
        )
        return f"the map is probably bad: it bends the surface too much. For like shapes, {'; '.join(ideas)}"
    is_beaten = score(winner) - score(other) > _BEATEN
    if verdict.doubt == "side" and is_beaten:
        how = "as its mirror image" if other.mirrored else "without reflection"
        return f"the map is probably bad: the source fits far better {how}. Leave out --mirror"
    if verdict.doubt == "side":
        return "the map is ambiguous: the source fits as well without --mirror, which swaps left and right"
    if verdict.doubt == "reflection" and winner.mirrored:
        return (
            "the map is ambiguous: the source was reflected, as only its mirror image fits in one clear way. "
            "To confirm this map, give --mirror yes; for two specimens of one side, --mirror no"
        )
    if verdict.doubt == "reflection":
        return (
            "the map is ambiguous: the source fits better as its mirror image, which its pose may explain. "
            "For a left and a right specimen, give --mirror yes; to confirm this map, --mirror no"
        )
    rank = f"better, by {other.method}" if is_beaten else "about as good"
    difference = _difference(problem, winner, other)
    return f"the map is ambiguous: another is {rank}, {difference}. To settle it, {landmarks}"


def _difference(problem: Problem, one: Candidate, other: Candidate) -> str:
    x, (ours, theirs) = problem.x.levels, problem.shared_images(one, other)
    if len(ours) < len(problem.y.levels.samples) / 4:
        return "with another part of the shapes shared"
    here, there = x.fine.points[ours], x.fine.points[theirs]
    rotation = best_similarity(here, there, np.ones(len(here)))
    if (
        np.linalg.norm(rotation(here) - there, axis=1).mean()
        > np.linalg.norm(here - there, axis=1).mean() / 2
    ):
        moved = np.mean(x.distances[x.cells[ours], x.cells[theirs]] > DIFFERENT)
        return f"with {moved:.0%} of the surface elsewhere, as when limbs are exchanged"
    length = np.linalg.eigh(np.cov(here.T))[1][:, -1]
    if length @ rotation.rotation @ length < -0.5:
        return "with the shape turned end for end"
    degrees = np.degrees(Rotation.from_matrix(rotation.rotation).magnitude())
    return f"with the shape turned by {degrees:.0f} degrees" if degrees > 20 else "with the shape shifted"
