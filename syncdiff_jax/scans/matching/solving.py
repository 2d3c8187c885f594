"""A problem to its solution: search, score, and register every vertex of the winner."""

from dataclasses import replace
from typing import NamedTuple

from syncdiff_jax.core.conversion import Conversion, PointMaps
from syncdiff_jax.encoder.weights import Weights
from syncdiff_jax.evaluation.host_maps import refined_maps
from syncdiff_jax.scans.matching.advice import advice_on
from syncdiff_jax.scans.matching.landmark_refinement import guided
from syncdiff_jax.scans.matching.learned import learned_maps
from syncdiff_jax.scans.matching.options import Options
from syncdiff_jax.scans.matching.problem import BORNE_OUT, Candidate, Framing, Problem
from syncdiff_jax.scans.matching.registration.non_rigid_icp import NonRigidIcp, Registration
from syncdiff_jax.scans.matching.registration.sliding import pinned
from syncdiff_jax.scans.matching.scoring import score
from syncdiff_jax.scans.matching.search import search, verdict_on

# Without limbs, a score that is this much higher is as good: a freer map always fits a little better.
_AS_GOOD = 0.04


class Outcome(NamedTuple):
    method: str
    quality: float
    warning: str | None = None
    advice: str = ""


class Solution(NamedTuple):
    """The vertex maps are the registration's, unless there are `maps`."""

    icp: NonRigidIcp
    fit: Registration
    outcome: Outcome
    maps: PointMaps | None = None


def can_restart(problem: Problem, winner: Candidate) -> bool:
    """Whether a smooth bending from the winner's rigid place scores as well as the winner does.

    The fine registration then starts from that, and so no longer depends on which good candidate won.
    """
    icp = problem.icp(winner.framing)
    again = problem.measured(winner.method, winner.framing, icp.settled(icp.restarted(winner.samples)))
    lead = score(replace(winner, support=0.0)) - score(again)
    if winner.dense is not None and problem.apart(winner, again) > BORNE_OUT:
        return lead > _AS_GOOD  # A tie is no reason to give up an encoder's map.
    return lead > -_AS_GOOD * (not problem.has_limbs)


def solve(problem: Problem, weights: Weights | None, options: Options) -> Solution:
    found = search(problem)
    verdict, maps = verdict_on(problem, found), None
    if weights:
        maps = learned_maps(weights, problem, verdict.winner, options)
        method = "fitting to the pair" if options.fit else "the given encoder"
        framing = verdict.winner.framing if problem.is_part else Framing(verdict.winner.mirrored)
        verdict = verdict_on(problem, found, problem.from_dense(method, framing, maps.y_to_x))
        icp = problem.icp(framing)
        fit = icp.following(maps)
    else:
        icp, start = guided(problem, verdict.winner)
        fit = icp.registered(start.samples, start.dense, restart=can_restart(problem, start))
        if options.refine not in (None, "none"):
            maps = refined_maps(
                problem.x.rows(), problem.y.rows(), fit.maps, options.refine, Conversion().steps
            )
            fit = icp.following(maps)
        elif icp.anchors:
            fit = pinned(icp, fit, icp.anchors)
    return Solution(
        icp, fit, Outcome(verdict.winner.method, verdict.quality, *(advice_on(problem, verdict) or ())), maps
    )
