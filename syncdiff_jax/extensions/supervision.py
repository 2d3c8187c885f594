"""The two losses that learn from labels, which `pseudo_labels` or `people` puts among a shape's extras.

`origins` holds each row's position on a template, or on the shape that it was made from. It is NaN on a
shape that has none, and infinite where they are in doubt. `embedding` holds a unit vector for that position.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.spatial import KDTree

from syncdiff_jax.core.linalg import unit_rows
from syncdiff_jax.core.losses import Scalar
from syncdiff_jax.core.pair import Pair
from syncdiff_jax.core.shape import Shape
from syncdiff_jax.core.soft_maps import cosine_logits
from syncdiff_jax.geometry.mesh import Mesh, unit
from syncdiff_jax.geometry.operators import compute_operators

# At unit area: about half the spacing of a few hundred samples.
_ORIGIN_WIDTH = 0.018
# The highest eigenfunction of the embedding is damped by e to this power, so that the kernel hardly rings.
_DECAY = 1.5


def origin(pair: Pair) -> Scalar:
    """The mean cross-entropy of Π_YX's rows against a Gaussian around each origin. Dense, so for samples."""
    x, y = pair.x, pair.y
    assert x.extras and y.extras
    of_x, of_y = x.extras["origins"], y.extras["origins"]
    known, prior = jnp.isfinite(of_y[:, 0]), jnp.log(jnp.maximum(x.weight, 1e-30))[None, :]
    places = jnp.where(jnp.isnan(of_x), x.vertices, of_x)
    known &= jnp.isfinite(places).all()
    origins, places = (jnp.nan_to_num(each, posinf=0) for each in (of_y, places))
    distances = jnp.sum((origins[:, None] - places[None]) ** 2, axis=2)
    wanted = jax.nn.softmax(prior - distances / (2 * _ORIGIN_WIDTH**2), where=x.weight[None, :] > 0)
    found = jax.nn.log_softmax(prior + cosine_logits(pair.features_y, pair.features_x, pair.temperature))
    return -jnp.sum(known * y.weight * jnp.sum(wanted * found, axis=1)) / y.weight.sum()


def template(pair: Pair) -> Scalar:
    """One less the mean cosine between the features and the template embedding.

    It is least for the mean over all the positions that a row may have, so doubt blurs a feature.
    """

    def on(shape: Shape, features: Float[Array, "n d"]) -> Scalar:
        assert shape.extras
        wanted = shape.extras["embedding"]
        apart = jnp.sum(wanted * (wanted - unit_rows(features)), axis=1)
        return jnp.sum(shape.weight * apart) / shape.weight.sum()

    return (on(pair.x, pair.features_x) + on(pair.y, pair.features_y)) / 2


def template_embedding(
    mesh: Mesh, size: int
) -> Callable[[Float[np.ndarray, "m 3"]], Float[np.ndarray, "m d"]]:
    """From positions on the template to unit vectors, such that the inner product of two is its heat kernel.

    So vectors are alike as far as their positions are near along the surface. An origin in doubt has zeros.
    """
    operators, tree = compute_operators(mesh, size), KDTree(mesh.vertices)
    table = unit(operators.basis * np.exp(-_DECAY * (operators.eigenvalues / operators.eigenvalues[-1])))
    return lambda places: np.isfinite(places[:, :1]) * table[tree.query(np.nan_to_num(places, posinf=0))[1]]
