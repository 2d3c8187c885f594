"""A rough map from geometry alone, for fitting to start from.

From random weights, training settles on whichever of a shape's near-symmetries it meets first. So this
tries many pairings of the two shapes' extremities, grows each into a map on a few samples, and keeps the
one that best preserves distances and orientation.
"""

from dataclasses import dataclass
from itertools import combinations, permutations

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse.csgraph import dijkstra

from syncdiff_jax.geometry.descriptors import descriptors
from syncdiff_jax.geometry.geodesics import edge_graph
from syncdiff_jax.geometry.operators import Operators
from syncdiff_jax.geometry.sampling import sample_vertices

_SAMPLES, _EIGENPAIRS = 300, 30
# X's first extremities are each paired with one of a larger set of Y's, since their order varies.
_LANDMARKS, _CANDIDATES = 5, 10
_PAIRINGS = 60
_MIRROR_PENALTY = 2.0


@dataclass(frozen=True, eq=False)
class _Sketch:
    """A shape on its samples."""

    mass: Float[np.ndarray, " m"]
    basis: Float[np.ndarray, "m k"]
    dual: Float[np.ndarray, "m k"]
    gradients: Float[np.ndarray, "2 m k"]
    distances: Float[np.ndarray, "m m"]
    extremities: list[int]


def agreeing_inputs(
    x: Operators, y: Operators
) -> tuple[Float[np.ndarray, "nx c"], Float[np.ndarray, "ny c"]]:
    """WKS, its first channels replaced by X's eigenfunctions and by their images under the best rough map."""
    on_x, on_y = _sketch(x), _sketch(y)
    maps = [_grow(on_x, on_y, pairing) for pairing in _pairings(on_x, on_y)]
    functional = _functional_map(on_x, on_y, min(maps, key=lambda y_to_x: _cost(on_x, on_y, y_to_x)))
    k, inputs_x, inputs_y = len(functional), descriptors(x, "wks"), descriptors(y, "wks")
    inputs_x[:, :k], inputs_y[:, :k] = x.basis[:, :k], y.basis[:, :k] @ functional
    return inputs_x, inputs_y


def _sketch(shape: Operators) -> _Sketch:
    k = min(_EIGENPAIRS, len(shape.eigenvalues))
    samples = sample_vertices(shape, _SAMPLES, k, seed=0)
    rows, basis = samples.indices, shape.basis[samples.indices, :k]
    distances = dijkstra(edge_graph(shape), indices=rows)[:, rows]
    distances = np.minimum(distances, distances[np.isfinite(distances)].max())
    distances /= samples.mass @ distances @ samples.mass
    extremities = [int(np.argmax(distances @ samples.mass))]
    while len(extremities) < _CANDIDATES:
        extremities.append(int(distances[extremities].min(axis=0).argmax()))
    gradients = np.stack([shape.gradient_x[rows, :k], shape.gradient_y[rows, :k]])
    dual = (samples.mass[:, None] * basis) @ samples.inverse_gram
    return _Sketch(samples.mass, basis, dual, gradients, distances.astype(np.float32), extremities)


def _pairings(x: _Sketch, y: _Sketch) -> Int[np.ndarray, "pairings landmarks"]:
    """Y's samples for X's landmarks, by how well their mutual distances agree."""
    orders = np.array(list(permutations(y.extremities, _LANDMARKS)))
    costs = sum(
        (y.distances[orders[:, i], orders[:, j]] - x.distances[x.extremities[i], x.extremities[j]]) ** 2
        for i, j in combinations(range(_LANDMARKS), 2)
    )
    return orders[np.argsort(costs)[:_PAIRINGS]]


def _grow(x: _Sketch, y: _Sketch, pairing: Int[np.ndarray, " landmarks"]) -> Int[np.ndarray, " m"]:
    """Matches by the distances to the landmarks, then runs ZoomOut."""
    y_to_x = _nearest(y.distances[:, pairing], x.distances[:, x.extremities[:_LANDMARKS]])
    for k in range(8, x.basis.shape[1] + 1, 2):
        functional = _functional_map(x, y, y_to_x)[:k, :k]
        y_to_x = _nearest(y.basis[:, :k], x.basis[:, :k] @ functional.T)
    return y_to_x


def _cost(x: _Sketch, y: _Sketch, y_to_x: Int[np.ndarray, " m"]) -> float:
    distortion = y.mass @ np.abs(x.distances[y_to_x][:, y_to_x] - y.distances) @ y.mass
    # The map's differential at each sample, up to a positive matrix, from the eigenfunctions' gradients.
    carried = y.gradients @ _functional_map(x, y, y_to_x)
    mirrored = y.mass @ (np.linalg.det(np.einsum("amk,bmk->mab", carried, x.gradients[:, y_to_x])) < 0)
    return float(distortion * (1 + _MIRROR_PENALTY * mirrored))


def _functional_map(x: _Sketch, y: _Sketch, y_to_x: Int[np.ndarray, " m"]) -> Float[np.ndarray, "k k"]:
    return y.dual.T @ x.basis[y_to_x]


def _nearest(queries: Float[np.ndarray, "m d"], points: Float[np.ndarray, "n d"]) -> Int[np.ndarray, " m"]:
    """In NumPy: the core's search would be compiled anew for each of ZoomOut's widths."""
    return np.argmax(queries @ points.T - np.sum(points**2, axis=1)[None, :] / 2, axis=1)
