"""How the gradient of a column sum of the soft map grows with the rows, dense and through `pair.to_x`."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from harness import interleaved, parser, report

from syncdiff_jax import Pair, Shape, soft_maps


def dense(pair: Pair) -> jax.Array:
    return pair.x.mass @ soft_maps(pair.x, pair.y, pair.features_x, pair.features_y)[0]


def through_to_x(pair: Pair) -> jax.Array:
    return jax.grad(lambda values: pair.x.mass @ pair.to_x(values))(pair.y.mass)


def _gradient(areas: Callable[[Pair], jax.Array], rows: int) -> Callable[[], None]:
    ones, features = np.ones(rows, "f4"), np.random.default_rng(0).normal(size=(2, rows, 128)).astype("f4")
    shape = Shape(*[None] * 3, ones, *[None] * 4, mass=ones / rows)
    gradient = jax.jit(jax.grad(lambda f, s: abs(areas(Pair(jax.random.key(0), s, s, *f)) - s.mass).sum()))
    run = partial(gradient, features, shape)
    run()
    return lambda: run().block_until_ready()


if __name__ == "__main__":
    options = parser(__doc__).parse_args()
    cases = {
        f"{f.__name__} {rows}": _gradient(f, rows) for f in (dense, through_to_x) for rows in (3000, 5000)
    }
    report({"seconds": interleaved(cases, 5)}, options.json)
