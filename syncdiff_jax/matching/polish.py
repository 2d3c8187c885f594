"""An encoder's maps, improved by laying one surface on the other."""

from syncdiff_jax.geometry.prepared import Prepared
from syncdiff_jax.inference.prediction import Prediction
from syncdiff_jax.matching.candidates import Problem
from syncdiff_jax.matching.search import contested


def polished(x: Prepared, y: Prepared, found: Prediction, start: str, *, is_part: bool = False) -> Prediction:
    """`start` is a value of `eval.register`: `fine`, `coarse` or `judged`."""
    pair = Problem(x, y, is_part, hands=(found.mirrored,))
    icp, goals = pair.icps[found.mirrored], x.operators.vertices[found.y_to_x[y.levels.samples]]
    if start == "fine":
        laid = icp.polished(goals, found.y_to_x)
    elif start == "coarse":
        laid = icp.polished(icp.from_goals(goals))
    else:
        laid = icp.polished(contested(pair, found.y_to_x).samples)
    return found._replace(y_to_x=laid.maps.y_to_x, x_to_y=laid.maps.x_to_y)
