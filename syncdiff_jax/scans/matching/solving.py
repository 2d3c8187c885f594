"""A problem to its solution: search, judge, and lay every vertex of the winner."""

from typing import NamedTuple

from syncdiff_jax.core.conversion import Conversion, PointMaps
from syncdiff_jax.encoder.weights import Weights
from syncdiff_jax.evaluation.host_maps import refined_maps
from syncdiff_jax.scans.matching.advice import warning_of
from syncdiff_jax.scans.matching.landmark_refinement import guided
from syncdiff_jax.scans.matching.learned import learned_maps
from syncdiff_jax.scans.matching.options import Options
from syncdiff_jax.scans.matching.problem import Framing, Problem
from syncdiff_jax.scans.matching.registration.non_rigid_icp import NonRigidIcp, Registration
from syncdiff_jax.scans.matching.registration.pinning import pinned
from syncdiff_jax.scans.matching.search import search, verdict_on


class Outcome(NamedTuple):
    method: str
    quality: float
    warning: str | None


class Solution(NamedTuple):
    """The vertex maps are the registration's, unless there are `maps`."""

    icp: NonRigidIcp
    laid: Registration
    outcome: Outcome
    maps: PointMaps | None = None


def solve(problem: Problem, weights: Weights | None, options: Options) -> Solution:
    found = search(problem)
    verdict, maps = verdict_on(problem, found), None
    if weights:
        maps = learned_maps(weights, problem, verdict.winner, options)
        method = "fitting to the pair" if options.fit else "the given encoder"
        framing = verdict.winner.framing if problem.is_part else Framing(verdict.winner.mirrored)
        verdict = verdict_on(problem, found, problem.from_dense(method, framing, maps.y_to_x))
        icp = problem.icp(framing)
        laid = icp.following(maps)
    else:
        icp, start = guided(problem, verdict.winner)
        laid = icp.polished(start.samples, start.dense)
        if options.refine:
            maps = refined_maps(
                problem.x.rows(), problem.y.rows(), laid.maps, options.refine, Conversion().steps
            )
            laid = icp.following(maps)
        elif problem.anchors:
            laid = pinned(icp, laid, problem.anchors)
    return Solution(
        icp, laid, Outcome(verdict.winner.method, verdict.quality, warning_of(problem, verdict)), maps
    )
