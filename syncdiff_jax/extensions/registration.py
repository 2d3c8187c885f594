"""An encoder's maps, improved by registering one surface to the other."""

import numpy as np
from jaxtyping import Float, Int

from syncdiff_jax.evaluation.inference import Prediction
from syncdiff_jax.geometry.prepared import Prepared
from syncdiff_jax.scans.matching import candidates
from syncdiff_jax.scans.matching.problem import Candidate, Framing, Problem
from syncdiff_jax.scans.matching.registration.non_rigid_icp import NonRigidIcp
from syncdiff_jax.scans.matching.scoring import score

# An encoder is at home on a pair if its map costs less than this, and this share of it is borne out.
_FAIR, _AT_HOME = 0.25, 0.9


def registered(
    x: Prepared, y: Prepared, found: Prediction, start: str, *, is_part: bool = False
) -> Prediction:
    """`start` is a value of `eval.register`: `fine`, `coarse` or `judged`."""
    if found.overlap_y is not None:
        return _on_overlap(x, y, found, found.overlap_y)
    scale = 1.0 if is_part else None
    problem, framing = (
        Problem(x, y, is_part, (found.mirrored,), file_scale=scale),
        Framing(found.mirrored, scale),
    )
    icp = problem.icp(framing)
    goals = x.operators.vertices[found.y_to_x[icp.y.samples]]
    if start == "fine":
        fit = icp.registered(goals, found.y_to_x)
    elif start == "coarse":
        fit = icp.registered(icp.from_goals(goals))
    else:
        best = _contested(problem, framing, found.y_to_x)
        fit = problem.icp(best.framing).registered(best.samples)
    return found._replace(y_to_x=fit.maps.y_to_x, x_to_y=fit.maps.x_to_y)


def _on_overlap(x: Prepared, y: Prepared, found: Prediction, overlap: Float[np.ndarray, " n"]) -> Prediction:
    """Of two parts at one scale. Only the matches in the encoder's overlap lead."""
    icp = NonRigidIcp(x.levels, y.levels.reflected if found.mirrored else y.levels, is_incomplete=True)
    goals = x.operators.vertices[found.y_to_x[icp.y.samples]]
    fit = icp.registered(icp.from_goals(goals, trusted=overlap[icp.y.samples] + 1e-6))
    return found._replace(**fit.maps._asdict())


def _contested(problem: Problem, framing: Framing, y_to_x: Int[np.ndarray, " n"]) -> Candidate:
    """Unless the encoder is at home, rigid ICP may beat it."""
    own = problem.from_dense("the encoder", framing, y_to_x)
    if own.cost < _FAIR and own.support > _AT_HOME:
        return own
    jobs = candidates.by_rigid_icp(problem, [], (8, 0), whole=not problem.is_part)
    return min([own, *(job() for job in jobs)], key=score)
