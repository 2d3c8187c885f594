"""Vertex-to-vertex maps from features, and their refinement, in memory linear in the vertex count."""

from dataclasses import replace

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from syncdiff_jax.core.conversion import HEAT_TIME, ZOOM_START, Conversion, PointMaps
from syncdiff_jax.core.linalg import exact_matmul, unit_rows
from syncdiff_jax.core.nearest_rows import Points, Search, euclidean
from syncdiff_jax.core.shape import Shape


def point_maps(
    x: Shape,
    y: Shape,
    features_x: Float[Array, "nx d"],
    features_y: Float[Array, "ny d"],
    conversion: Conversion = Conversion(),
    *,
    search: Search = Search(),
) -> tuple[PointMaps, PointMaps]:
    """The maps after the conversion's refinement, and before it."""
    conversion.check()
    on_x, on_y = euclidean(unit_rows(features_x), x.weight), euclidean(unit_rows(features_y), y.weight)
    maps = PointMaps(*search.mutual(on_y, on_x))
    if conversion.method == "spectral":
        maps = PointMaps(spectral_map(x, y, maps.y_to_x, search), spectral_map(y, x, maps.x_to_y, search))
    return refine_maps(x, y, maps, conversion.refine, conversion.steps, search), maps


def induced_functional_map(x: Shape, y: Shape, y_to_x: Int[Array, " ny"]) -> Float[Array, "k k"]:
    """C_XY = Φ_Y† Φ_X[p]."""
    return exact_matmul(y.dual.T, x.basis[y_to_x])


def spectral_map(
    x: Shape, y: Shape, y_to_x: Int[Array, " ny"], search: Search = Search()
) -> Int[Array, " ny"]:
    """The map that the functional map of `y_to_x` implies: for each row of Φ_Y, the closest of Φ_X Cᵀ."""
    carried = exact_matmul(x.basis, induced_functional_map(x, y, y_to_x).T)
    return search.nearest(euclidean(y.basis, y.weight), euclidean(carried, x.weight))


def refine_maps(
    x: Shape, y: Shape, maps: PointMaps, method: str, steps: int, search: Search = Search()
) -> PointMaps:
    """`steps` rounds of one of `REFINEMENTS`, each of which costs about one spectral conversion.

    `spectral` repeats that conversion. `zoomout` (Melzi et al. 2019) does so on a number of
    eigenfunctions that grows to all of them. `diffusion` is `synchronous_map`.
    """
    if method == "none" or not steps:
        return maps
    k = len(x.eigenvalues)

    def one_way(x: Shape, y: Shape, y_to_x: Array, x_to_y: Array, used: Array) -> Array:
        if method == "diffusion":
            return synchronous_map(x, y, y_to_x, x_to_y, search)
        if method == "zoomout":
            x, y = (s._replace(basis=s.basis * used[None, :], dual=s.dual * used[None, :]) for s in (x, y))
        return spectral_map(x, y, y_to_x, search)

    def step(maps: PointMaps, count: Array) -> tuple[PointMaps, None]:
        used = jnp.arange(k) < count
        return PointMaps(one_way(x, y, *maps, used), one_way(y, x, *maps[::-1], used)), None

    return lax.scan(step, maps, k * (1 - (1 - ZOOM_START) * jnp.linspace(1, 0, steps + 1)[1:]))[0]


def synchronous_map(
    x: Shape, y: Shape, y_to_x: Int[Array, " ny"], x_to_y: Int[Array, " nx"], search: Search = Search()
) -> Int[Array, " ny"]:
    """Matches vertices whose heat, diffused on each shape and carried to the other, agrees best on both.

    With C the mean of the two maps' functional maps and H = exp(−tΛ), it minimises
    ‖H_Y (φ_y − C φ_x)‖² + ‖H_X (Cᵀ φ_y − φ_x)‖² over x. The time is 2.5/λ_k, about the shortest that
    the basis resolves. Using Cᵀ for the inverse assumes that both shapes are whole.
    """
    c = (induced_functional_map(x, y, y_to_x) + induced_functional_map(y, x, x_to_y).T) / 2
    heat_x, heat_y = (jnp.exp(-2 * HEAT_TIME * s.eigenvalues / s.eigenvalues[-1])[None, :] for s in (x, y))
    carried = exact_matmul(x.basis, c.T)
    keys = exact_matmul(x.basis, c.T * heat_y + heat_x.T * c.T)
    costs = jnp.sum(heat_y * carried**2 + heat_x * x.basis**2, axis=1)
    # These are no Euclidean distances, so the centres of patches say nothing about them.
    return replace(search, pruned=False).nearest(
        euclidean(y.basis, y.weight), Points(keys, -costs / 2, x.weight)
    )
