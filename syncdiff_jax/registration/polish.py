"""An encoder's maps, improved by laying one surface on the other."""

from syncdiff_jax.geometry.prepared import Prepared
from syncdiff_jax.inference.prediction import Prediction
from syncdiff_jax.registration.laying import Laying


def polished(x: Prepared, y: Prepared, found: Prediction, *, is_part: bool, coarse: bool) -> Prediction:
    """Starting `coarse`, from samples, mends larger faults. But it may slide where limbs are merged."""
    laying = Laying(x.sketch, y.sketch.reflected if found.mirrored else y.sketch, is_part)
    samples = x.operators.vertices[found.y_to_x[y.sketch.samples]]
    laid = laying.polished(laying.from_goals(samples)) if coarse else laying.polished(samples, found.y_to_x)
    return found._replace(y_to_x=laid.maps.y_to_x, x_to_y=laid.maps.x_to_y)
