"""For encoders that read positions: the turns under which two shapes match best. No label is read."""

import numpy as np
from jaxtyping import Float
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from syncdiff_jax.encoder.host import encode
from syncdiff_jax.encoder.weights import Weights
from syncdiff_jax.geometry.operators import ENCODER_EIGENPAIRS
from syncdiff_jax.geometry.prepared import Prepared
from syncdiff_jax.geometry.sampling import Rows

# The icosahedron's 60. Any pose is within 45° of one, which an encoder trained with such turns can bridge.
_GROUP = Rotation.create_group("I")
TURNS = _GROUP.as_matrix().astype(np.float32)
# A part fits the wrong end of its whole too easily, so its turn must beat staying put by this factor.
_HANDICAPS = np.exp(_GROUP.magnitude() / (2 * np.pi)).astype(np.float32)
_SAMPLES = 384
# Of the pairs of turns, this many are kept on the features of every few samples, and then judged in full.
_SHORTLIST, _STRIDE = 240, 8
# At unit area: about two samples apart.
_SHORT = 0.1


def oriented(
    weights: Weights, x: Prepared, y: Prepared, *, turn_x: bool, is_part: bool
) -> tuple[Prepared, Prepared]:
    """X and Y under the `TURNS` that give the most plausible map. Without `turn_x`, X stays as it is."""
    rows_x, rows_y = (shape.rows(ENCODER_EIGENPAIRS, _SAMPLES) for shape in (x, y))

    def features(shape: Prepared, rows: Rows, turns: np.ndarray) -> np.ndarray:
        inputs = (shape.turned(turn).descriptors(weights.architecture.inputs) for turn in turns)
        return np.stack([encode(weights, rows, values[rows.indices]) for values in inputs])

    for_x = np.arange(len(TURNS)) if turn_x else _HANDICAPS.argmin(keepdims=True)
    on_x = features(x, rows_x, TURNS[for_x])
    on_y = y.kept((weights, y, "turned"), lambda: features(y, rows_y, TURNS))
    likeness = [(on_y[:, ::_STRIDE] @ each.T).max(axis=2) @ rows_y.weight[::_STRIDE] for each in on_x]
    of_x, of_y = np.divmod(np.argsort(-np.ravel(likeness))[:_SHORTLIST], len(TURNS))
    faults = np.array([_fault(rows_x, rows_y, on_y[j] @ on_x[i].T) for i, j in zip(of_x, of_y, strict=True)])
    best = np.argmin(faults * (_HANDICAPS[for_x[of_x]] * _HANDICAPS[of_y]) ** is_part)
    return x.turned(TURNS[for_x[of_x[best]]]) if turn_x else x, y.turned(TURNS[of_y[best]])


def _fault(x: Rows, y: Rows, cosines: Float[np.ndarray, "ny nx"]) -> float:
    """Multiplies how far round trips stray, how unlike matched features are, and how short distances change.

    Each alone is sometimes fooled. The powers and the handicaps were chosen on SHREC'16's training pairs.
    """
    y_to_x, x_to_y, apart = cosines.argmax(axis=1), cosines.argmax(axis=0), cdist(y.vertices, y.vertices)
    strayed = y.weight @ np.linalg.norm(y.vertices[x_to_y[y_to_x]] - y.vertices, axis=1)
    images = x.vertices[y_to_x]
    stretched = y.weight @ ((apart < _SHORT) * np.abs(cdist(images, images) - apart)) @ y.weight
    return float(strayed * (y.weight @ (1 - cosines.max(axis=1))) ** 2 * stretched)
