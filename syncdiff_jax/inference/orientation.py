"""For encoders that read positions: the turns under which two shapes match best. No label is read."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from scipy.spatial.transform import Rotation

from syncdiff_jax.core.linalg import unit_rows
from syncdiff_jax.core.shape import Shape
from syncdiff_jax.data.store import ShapeStore
from syncdiff_jax.encoder.diffusion_net import Params
from syncdiff_jax.encoder.weights import Architecture, Weights
from syncdiff_jax.geometry.descriptors import turn_vectors
from syncdiff_jax.geometry.operators import ENCODER_EIGENPAIRS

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


def best_turns(
    weights: Weights, store: ShapeStore, x: int, y: int, *, turn_x: bool, is_part: bool
) -> tuple[int, int]:
    """Which of `TURNS` for X and for Y give the most plausible map. Without `turn_x`, X stays as it is."""
    inputs, k = weights.architecture.inputs, min(ENCODER_EIGENPAIRS, store.eigenpairs)
    shapes = [store.shape(index, inputs, _SAMPLES, k=k, samples=_SAMPLES) for index in (x, y)]
    for_x = np.arange(len(TURNS)) if turn_x else _HANDICAPS.argmin(keepdims=True)
    on_x, on_y = _search(weights.architecture, weights.params, *shapes, for_x, _HANDICAPS**is_part)
    return int(on_x), int(on_y)


@partial(jax.jit, static_argnums=0)
def _search(
    architecture: Architecture,
    params: Params,
    x: Shape,
    y: Shape,
    for_x: Int[Array, " tried"],
    handicaps: Float[Array, " turns"],
) -> tuple[Int[Array, ""], Int[Array, ""]]:
    def encode(shape: Shape, turn: Array) -> Array:
        turned = shape._replace(inputs=turn_vectors(shape.inputs, architecture.inputs, turn))
        return unit_rows(jnp.asarray(architecture.network().apply({"params": params}, turned)))

    def likeness(features_x: Array) -> Array:
        return jnp.max(on_y[:, ::_STRIDE] @ features_x.T, axis=2) @ y.weight[::_STRIDE]

    turns = jnp.asarray(TURNS)
    on_x, on_y = lax.map(partial(encode, x), turns[for_x]), lax.map(partial(encode, y), turns)
    shortlist = jnp.divmod(jnp.argsort(-lax.map(likeness, on_x).ravel())[:_SHORTLIST], len(TURNS))
    faults = lax.map(lambda pair: _fault(x, y, on_y[pair[1]] @ on_x[pair[0]].T), shortlist)
    of_x, of_y = for_x[shortlist[0]], shortlist[1]
    best = jnp.argmin(faults * handicaps[of_x] * handicaps[of_y])
    return of_x[best], of_y[best]


def _fault(x: Shape, y: Shape, cosines: Float[Array, "ny nx"]) -> Float[Array, ""]:
    """Multiplies how far round trips stray, how unlike matched features are, and how short distances change.

    Each alone is sometimes fooled. The powers and the handicaps were chosen on SHREC'16's training pairs.
    """

    def distances(points: Array) -> Array:
        return jnp.linalg.norm(points[:, None] - points[None], axis=2)

    cosines = jnp.where(y.weight[:, None] * x.weight[None, :] > 0, cosines, -1)
    y_to_x, x_to_y, apart = cosines.argmax(axis=1), cosines.argmax(axis=0), distances(y.vertices)
    strayed = y.weight @ jnp.linalg.norm(y.vertices[x_to_y[y_to_x]] - y.vertices, axis=1)
    stretched = y.weight @ ((apart < _SHORT) * jnp.abs(distances(x.vertices[y_to_x]) - apart)) @ y.weight
    return strayed * (y.weight @ (1 - cosines.max(axis=1))) ** 2 * stretched
