"""The two losses that learn from pseudo-labels, which `pseudo_labels` puts among a shape's extras.

`origins` holds each row's position on a template, or on the shape that it was made from. It is NaN on a
shape that has none, and infinite where they are in doubt. `embedding` holds a unit vector for that position.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from syncdiff_jax.core.linalg import unit_rows
from syncdiff_jax.core.losses import Scalar
from syncdiff_jax.core.pair import Pair
from syncdiff_jax.core.shape import Shape
from syncdiff_jax.core.soft_maps import cosine_logits

# At unit area: about half the spacing of a few hundred samples.
_ORIGIN_WIDTH = 0.018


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
