"""For encoders that read positions: the turn of Y under which it matches X best. No label is read."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from scipy.spatial.transform import Rotation

from syncdiff_jax.core.linalg import unit_rows
from syncdiff_jax.core.shape import Shape
from syncdiff_jax.data.store import ShapeStore
from syncdiff_jax.encoder.diffusion_net import Params
from syncdiff_jax.encoder.weights import Architecture, Weights
from syncdiff_jax.geometry.descriptors import turn_vectors
from syncdiff_jax.geometry.operators import ENCODER_EIGENPAIRS

# The icosahedron's 60. Any pose is within 45° of one, which an encoder trained with such turns can bridge.
TURNS = Rotation.create_group("I").as_matrix().astype(np.float32)
_SAMPLES = 384
# At unit area: about two samples apart.
_SHORT = 0.1


def best_turn(weights: Weights, store: ShapeStore, x: int, y: int) -> int:
    """Which of `TURNS` gives the most plausible map on samples.

    Three faults are multiplied, since each alone is sometimes fooled: how far a round trip strays,
    how unlike the matched features are, and how much short distances change.
    """
    inputs, k = weights.architecture.inputs, min(ENCODER_EIGENPAIRS, store.eigenpairs)
    shapes = [store.shape(index, inputs, _SAMPLES, k=k, samples=_SAMPLES) for index in (x, y)]
    return int(np.argmin(_faults(weights.architecture, weights.params, *shapes)))


@partial(jax.jit, static_argnums=0)
def _faults(architecture: Architecture, params: Params, x: Shape, y: Shape) -> Float[Array, " turns"]:
    def encode(shape: Shape) -> Array:
        return unit_rows(jnp.asarray(architecture.network().apply({"params": params}, shape)))

    def distances(points: Array) -> Array:
        return jnp.linalg.norm(points[:, None] - points[None], axis=2)

    on_x, real = encode(x), (y.weight[:, None] * x.weight[None, :]) > 0
    apart = distances(y.vertices)
    close = (apart < _SHORT) * y.weight[:, None] * y.weight[None, :]

    def fault(turn: Array) -> Array:
        on_y = encode(y._replace(inputs=turn_vectors(y.inputs, architecture.inputs, turn)))
        cosines = jnp.where(real, on_y @ on_x.T, -1)
        y_to_x, x_to_y = cosines.argmax(axis=1), cosines.argmax(axis=0)
        strayed = y.weight @ jnp.linalg.norm(y.vertices[x_to_y[y_to_x]] - y.vertices, axis=1)
        stretched = jnp.sum(close * jnp.abs(distances(x.vertices[y_to_x]) - apart))
        return strayed * (y.weight @ (1 - cosines.max(axis=1))) * stretched

    return lax.map(fault, TURNS)
