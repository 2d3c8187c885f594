"""What can be said about a map without ground truth."""

import numpy as np
from jaxtyping import Float, Int

from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.operators import Operators
from syncdiff_jax.geometry.tangent import vertex_normals
from syncdiff_jax.geometry.topology import edge_lengths
from syncdiff_jax.geometry.two_level import TwoLevelSurface

# At unit area, where a human is about 1.3 tall: a round trip this long, or a tear this wide, leaves 1/e.
_ROUND_TRIP_SCALE = 0.05
_TEAR_SCALE = 0.1


def map_dirichlet_energy(x: Operators, y: Operators, y_to_x: Int[np.ndarray, " ny"]) -> float:
    """Σ over the three coordinates of (V_X[p])ᵀ L_Y (V_X[p]). An isometry has twice the area, so 2."""
    return float(y.edge_weights.astype(np.float64) @ edge_lengths(x.vertices[y_to_x], y.edges) ** 2)


def conformal_distortion(x: Operators, y: Operators, y_to_x: Int[np.ndarray, " ny"]) -> float:
    """σ₁/σ₂ + σ₂/σ₁ − 2 for the singular values of each triangle's map, in the mean over Y's area.

    It is 0 where angles are kept. A map between vertices collapses some triangles, where it is infinite, so a
    triangle counts with at most 1. A point cloud has none.
    """
    if not len(y.faces):
        return np.nan
    before, after = (np.diff(v[y.faces].astype(float), axis=1) for v in (y.vertices, x.vertices[y_to_x]))
    (a, b, c), (d, e, f) = (
        [np.vecdot(sides[:, i], sides[:, j]) for i, j in ((0, 0), (0, 1), (1, 1))]
        for sides in (before, after)
    )
    areas, images = np.sqrt(np.maximum(a * c - b**2, 0)), np.sqrt(np.maximum(d * f - e**2, 0))
    ratios = np.divide(
        c * d - 2 * b * e + a * f, areas * images, out=np.full(len(a), np.inf), where=areas * images > 0
    )
    return float(np.average((ratios - 2).clip(0, 1), weights=areas))


def coverage(x: Operators, y_to_x: Int[np.ndarray, " ny"]) -> float:
    """The share of X's area whose vertices are somebody's match."""
    return float(x.mass[np.bincount(y_to_x, minlength=len(x.mass)) > 0].sum() / x.mass.sum())


def vertex_confidence(
    on_x: TwoLevelSurface,
    on_y: TwoLevelSurface,
    y_to_x: Int[np.ndarray, " ny"],
    x_to_y: Int[np.ndarray, " nx"],
) -> Float[np.ndarray, " ny"]:
    """From 0 to 1: high where a vertex of Y comes back to itself, and its neighbours land beside it."""
    x, y, back = on_x.operators, on_y.operators, x_to_y[y_to_x]
    # The straight line, unless the samples show that the way along the surface is far longer.
    around = on_y.distances[on_y.cells, on_y.cells[back]] - _TEAR_SCALE
    round_trip = np.maximum(np.linalg.norm(y.vertices[back] - y.vertices, axis=1), around)
    # A map between vertices cannot be finer than X's edges.
    slack = edge_lengths(y.vertices, y.edges) + np.median(edge_lengths(x.vertices, x.edges))
    stretch = np.maximum(edge_lengths(x.vertices[y_to_x], y.edges) - slack, 0)
    tear = np.zeros(len(y_to_x))
    np.maximum.at(tear, y.edges.ravel(), np.repeat(stretch, 2))
    return np.exp(-((round_trip / _ROUND_TRIP_SCALE) ** 2) - (tear / _TEAR_SCALE) ** 2)


def mirrored_share(x: Operators, y: Operators, y_to_x: Int[np.ndarray, " ny"]) -> float:
    """The share of Y's area on which the map reverses orientation. Zero for a point cloud, which has none."""
    if not len(x.faces) or not len(y.faces):
        return 0.0
    # Single triangles collapse under a map between vertices, so their image is smoothed first.
    image = y.basis @ (y.basis.T @ (y.mass[:, None] * x.vertices[y_to_x]))
    agreement = np.sum(vertex_normals(Mesh(image, y.faces)) * vertex_normals(x.mesh)[y_to_x], axis=1)
    return float(y.mass[agreement < 0].sum() / y.mass.sum())
