"""Evenly spread vertices that stand for a whole mesh."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse.csgraph import dijkstra

from syncdiff_jax.geometry.geodesics import edge_graph
from syncdiff_jax.geometry.operators import Operators


@dataclass(frozen=True, eq=False)
class Samples:
    """Some vertices, the area of each one's Voronoi cell, and (ΦᵀMΦ)⁻¹ on them for the first k functions."""

    indices: Int[np.ndarray, " m"]
    mass: Float[np.ndarray, " m"]
    inverse_gram: Float[np.ndarray, "k k"]


@dataclass(frozen=True, eq=False)
class Rows:
    """A mesh's operators on all of its vertices or on samples. The arrays are those of `core.shape.Shape`."""

    indices: Int[np.ndarray, " n"]
    eigenvalues: Float[np.ndarray, " k"]
    basis: Float[np.ndarray, "n k"]
    weight: Float[np.ndarray, " n"]
    vertices: Float[np.ndarray, "n 3"]
    gradient_x: Float[np.ndarray, "n j"]
    gradient_y: Float[np.ndarray, "n j"]
    mass: Float[np.ndarray, " n"]
    inverse_gram: Float[np.ndarray, "k k"] | None

    @cached_property
    def dual(self) -> Float[np.ndarray, "n k"]:
        weighted = self.mass[:, None] * self.basis
        return weighted if self.inverse_gram is None else weighted @ self.inverse_gram


def rows_of(operators: Operators, k: int | None = None, samples: Samples | None = None) -> Rows:
    chosen, mass = (slice(None), operators.mass) if samples is None else (samples.indices, samples.mass)
    return Rows(
        indices=np.arange(len(operators.mass))[chosen],
        eigenvalues=operators.eigenvalues[:k],
        basis=operators.basis[chosen, :k],
        # With a mean weight of one, L_diff has the same expected value for any number of samples.
        weight=np.ones_like(mass) if samples is None else mass / mass.mean(),
        vertices=operators.vertices[chosen],
        gradient_x=operators.gradient_x[chosen, :k],
        gradient_y=operators.gradient_y[chosen, :k],
        mass=mass,
        inverse_gram=None if samples is None else samples.inverse_gram,
    )


def sample_vertices(operators: Operators, count: int, k: int, seed: int) -> Samples:
    """`count` farthest-point samples from a random start, or all vertices if there are no more."""
    n = len(operators.vertices)
    if count >= n:
        return Samples(np.arange(n), operators.mass, np.eye(k, dtype=np.float32))
    indices = np.sort(spread_vertices(operators, count, seed))
    cells = cells_around(operators, indices)
    mass = np.bincount(cells[cells >= 0], operators.mass[cells >= 0], count)
    return weighed_samples(operators, indices, mass, k)


def spread_vertices(
    operators: Operators, count: int, seed: int, among: Int[np.ndarray, " _"] | slice = slice(None)
) -> Int[np.ndarray, " m"]:
    """Farthest-point samples in the order of their choice, so that the first few are evenly spread too."""
    # The lowest eigenfunctions keep limbs apart that touch in space.
    low = operators.basis[:, 1:7] * 0.03 * operators.mass.sum()
    chosen = _farthest_points(np.hstack([operators.vertices, low])[among], count, seed)
    return np.arange(len(low))[among][chosen]


def cells_around(operators: Operators, indices: Int[np.ndarray, " m"]) -> Int[np.ndarray, " n"]:
    """For each vertex, which of `indices` is nearest along the surface; −1 on a component that has none."""
    owners = dijkstra(edge_graph(operators), indices=indices, min_only=True, return_predecessors=True)[2]
    position = np.full(len(owners), -1)
    position[indices] = np.arange(len(indices))
    return np.where(owners >= 0, position[np.maximum(owners, 0)], -1)


def weighed_samples(
    operators: Operators, indices: Int[np.ndarray, " m"], mass: Float[np.ndarray, " m"], k: int
) -> Samples:
    basis = operators.basis[indices, :k].astype(np.float64)
    gram = basis.T @ (mass[:, None] * basis)
    # Eigenfunctions that live on a part too thin for the samples would be amplified without bound.
    values, vectors = np.linalg.eigh(gram)
    inverse = (vectors / np.maximum(values, 0.1)) @ vectors.T
    return Samples(indices, mass.astype(np.float32), inverse.astype(np.float32))


def _farthest_points(points: Float[np.ndarray, "n d"], count: int, seed: int) -> Int[np.ndarray, " m"]:
    norms = np.einsum("ij,ij->i", points, points)[:, None]
    # One product gives the squared distances: [p, |p|², 1] · [−2q, 1, |q|²].
    left = np.hstack([points, norms, np.ones_like(norms)])
    right = np.ascontiguousarray(np.hstack([-2 * points, np.ones_like(norms), norms]).T)
    nearest = np.full(len(points), np.inf, points.dtype)
    chosen = np.empty(count, np.int64)
    current = np.random.default_rng(seed).integers(len(points))
    for rank in range(count):
        chosen[rank] = current
        np.minimum(nearest, left[current] @ right, out=nearest)
        nearest[current] = -1
        current = nearest.argmax()
    return chosen
