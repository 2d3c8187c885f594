"""How two shapes must stand for an encoder: the rotations, or the side, whose map bends the least."""

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from syncdiff_jax.encoder.weights import Weights
from syncdiff_jax.evaluation.features import encode_rows
from syncdiff_jax.geometry.bending_change import bending_change
from syncdiff_jax.geometry.descriptors import VECTOR_CHANNELS
from syncdiff_jax.geometry.operators import ENCODER_EIGENPAIRS
from syncdiff_jax.geometry.prepared import Prepared

# The icosahedron's 60, the identity first. Any pose is within 45° of one, which augmentation bridges.
_GROUP = Rotation.create_group("I")
TURNS = _GROUP.as_matrix()[np.argsort(_GROUP.magnitude().round(6), kind="stable")].astype(np.float32)
_SAMPLES = 384
# Of the pairs of rotations, this many are kept on the features of every few samples, and then scored in full.
_SHORTLIST, _STRIDE = 120, 8


def reads_positions(weights: Weights) -> bool:
    return weights.architecture.inputs in VECTOR_CHANNELS


def as_encoder_needs(weights: Weights, x: Prepared, y: Prepared, mirrored: bool) -> tuple[Prepared, Prepared]:
    """Both shapes, cut at their seams, reflected and rotated as these weights need them."""
    x, y = (shape.cut_at(weights.seam_angle) for shape in (x, y))
    y = y.mirrored if mirrored else y
    if weights.knows_one_hand:
        x, y = min((x, y), (x.mirrored, y.mirrored), key=lambda both: sampled_cost(weights, *both))
    return oriented(weights, x, y, turn_x=True) if reads_positions(weights) else (x, y)


def oriented(
    weights: Weights, x: Prepared, y: Prepared, *, turn_x: bool = False, reflect: bool = False
) -> tuple[Prepared, Prepared]:
    """Y is rotated if the weights read positions, and with `turn_x` so is X. `reflect` allows reflections."""
    count = len(TURNS) if reads_positions(weights) else 1
    xs, ys = ([shape, shape.mirrored] if reflect else [shape] for shape in (x, y))
    on_x = np.vstack([_features(weights, side, count if turn_x else 1) for side in xs])
    on_y = y.kept(
        ("turns", weights, y, reflect), lambda: np.vstack([_features(weights, side, count) for side in ys])
    )
    likeness = [(on_y[:, ::_STRIDE] @ each.T).max(axis=2).mean(axis=1) for each in on_x]
    of_x, of_y = np.divmod(np.argsort(-np.ravel(likeness))[:_SHORTLIST], len(on_y))
    best = np.argmin([_cost(x, y, on_x[i], on_y[j]) for i, j in zip(of_x, of_y, strict=True)])
    (side_x, turn_of_x), (side_y, turn_of_y) = (
        divmod(of_x[best], len(on_x) // len(xs)),
        divmod(of_y[best], count),
    )
    return _turned(xs[side_x], turn_of_x), _turned(ys[side_y], turn_of_y)


def sampled_cost(weights: Weights, x: Prepared, y: Prepared) -> float:
    """The bending of the encoder's map between a few hundred samples."""
    return _cost(x, y, sampled_features(weights, x), sampled_features(weights, y))


def sampled_features(weights: Weights, shape: Prepared) -> Float[np.ndarray, "m d"]:
    return _features(weights, shape, 1)[0]


def _turned(shape: Prepared, turn: int) -> Prepared:
    # A shape's features are remembered by its identity.
    return shape.turned(TURNS[turn]) if turn else shape


def _features(weights: Weights, shape: Prepared, count: int) -> Float[np.ndarray, "turns m d"]:
    def compute() -> np.ndarray:
        rows = shape.rows(ENCODER_EIGENPAIRS, _SAMPLES)
        return np.stack([encode_rows(weights, _turned(shape, turn), rows) for turn in range(count)])

    return shape.kept(("sampled", weights, shape), compute) if count == 1 else compute()


def _cost(x: Prepared, y: Prepared, on_x: Float[np.ndarray, "m d"], on_y: Float[np.ndarray, "m d"]) -> float:
    samples_x, samples_y = (shape.samples(_SAMPLES, ENCODER_EIGENPAIRS).indices for shape in (x, y))
    return bending_change(x.levels, y.levels, samples_x[(on_y @ on_x.T).argmax(axis=1)], samples_y)
