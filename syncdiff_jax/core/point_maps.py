"""Vertex-to-vertex maps from features, and their refinement, in memory linear in the vertex count."""

import jax
from jaxtyping import Array, Float, Int

from syncdiff_jax.core.conversion import Conversion, PointMaps, converted
from syncdiff_jax.core.linalg import unit_rows
from syncdiff_jax.core.nearest_rows import Search, euclidean
from syncdiff_jax.core.shape import Shape


def point_maps(
    x: Shape,
    y: Shape,
    features_x: Float[Array, "nx d"],
    features_y: Float[Array, "ny d"],
    conversion: Conversion = Conversion(),
    *,
    search: Search = Search(),
    start: PointMaps | None = None,
) -> tuple[PointMaps, PointMaps]:
    """The maps after the conversion's refinement, and before it.

    They start from the nearest unit features, unless `start` gives other maps.
    """

    def nearest(x: Shape, y: Shape, queries: Array, points: Array, guess: Array | None) -> Int[Array, " ny"]:
        return search.nearest(euclidean(queries, y.weight), euclidean(points, x.weight), guess)

    conversion.check()
    on_x, on_y = euclidean(unit_rows(features_x), x.weight), euclidean(unit_rows(features_y), y.weight)
    with jax.default_matmul_precision("highest"):
        return converted(x, y, start or PointMaps(*search.mutual(on_y, on_x)), conversion, nearest)
