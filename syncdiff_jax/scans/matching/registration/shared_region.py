"""What two surfaces share once one lies on the other: the points that come back from a round trip."""

from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.linalg import block_diag, eigvalsh
from scipy.sparse.csgraph import connected_components

from syncdiff_jax.geometry.two_level import DeformationGraph
from syncdiff_jax.scans.matching.registration.closest_point_term import (
    ClosestPointTerm,
    Search,
    Weights,
    trust,
)

# At unit area. A point that comes back this far from itself has an overlap of a half.
_ASTRAY = 0.025
# A shared region with less than this share of the largest one's area is an island.
_ISLAND = 0.4


class Overlap(NamedTuple):
    """From 0 to 1 for each point of either surface. At a half or less, the other surface lacks it."""

    on_x: Float[np.ndarray, " nx"]
    on_y: Float[np.ndarray, " ny"]


@dataclass(frozen=True, eq=False)
class OverlapTerm(ClosestPointTerm):
    """Between incomplete surfaces, only what both have pulls. A boundary does not, as cuts need not meet.

    Attributes:
        rest: the moving surface before it moved.
        cells: the seeker beside each point of the surface, unless they are the same points.
        is_part: the moving surface is known to be a part of the other, whether or not it has a boundary.
    """

    seekers: DeformationGraph
    _: KW_ONLY
    rest: DeformationGraph
    cells: Int[np.ndarray, " n"] | None = None
    is_part: bool = False

    def overlap(self, forth: Search, back: Search) -> Overlap:
        x, y, seeker = self.seekers, self.rest, forth.found if self.cells is None else self.cells[forth.found]
        spacing = max(x.spacing, y.spacing)
        on_x = _overlap(x, seeker[back.found], y.on_boundary[back.found] | self.is_part, spacing)
        if self.is_part:
            return Overlap(on_x, np.ones_like(y.mass))
        return Overlap(
            on_x,
            _overlap(y, back.found[seeker], self.surface.on_boundary[forth.found], spacing),
        )

    def _weights(
        self, moving: DeformationGraph, forth: Search, back: Search | None
    ) -> tuple[Weights, Weights]:
        def of(own: DeformationGraph, other: DeformationGraph, search: Search, overlap: Weights) -> Weights:
            return own.mass * overlap * trust(search.gaps, overlap > 0.5) * ~other.on_boundary[search.found]

        assert back
        on_x, on_y = self.overlap(forth, back)
        return of(moving, self.surface, forth, on_y), of(self.seekers, moving, back, on_x)


def grip(points: Float[np.ndarray, "p 3"], normals: Float[np.ndarray, "p 3"]) -> float:
    """The least share of a rigid motion's squared length that is across the surface (Gelfand et al. 2003).

    It is 0 for what can slide in itself, such as a plane or a shaft, and at most a third.
    """
    arms = points - points.mean(axis=0, dtype=np.float64)
    across, spread = np.c_[normals, np.cross(arms, normals)], arms.T @ arms
    lengths = block_diag(len(arms) * np.eye(3), (np.trace(spread) + 1e-9) * np.eye(3) - spread)
    return float(eigvalsh(across.T @ across, lengths)[0])


def _overlap(
    graph: DeformationGraph,
    returns: Int[np.ndarray, " n"],
    is_at_edge: Bool[np.ndarray, " n"],
    spacing: float,
) -> Float[np.ndarray, " n"]:
    """Unlike shapes have strays everywhere. One is absent only if others join it to the other's edge.

    Args:
        returns: the point that each comes back to, by the closest points there and back.
        is_at_edge: on the way it lands where the other surface ends.
        spacing: of the points on the sparser of the two surfaces.
    """
    # The other surface may lack a loose piece, such as a scan's stand, without having any edge.
    is_at_edge = is_at_edge | graph.is_loose
    if not is_at_edge.any():
        return np.ones(len(returns), np.float32)
    trips = np.linalg.norm(graph.points[returns] - graph.points, axis=1) / max(_ASTRAY, 1.25 * spacing)
    is_stray = is_at_edge | (trips > 1)
    regions = _regions(graph, is_stray)
    overlap = np.where(np.isin(regions, regions[is_at_edge]), 1 / (1 + trips**6), 1).astype(np.float32)
    # A limb that the other surface lacks can settle on another limb, but only as an island.
    regions = _regions(graph, overlap > 0.5)
    areas = np.bincount(regions + 1, graph.mass * (regions >= 0))
    return overlap * ((regions < 0) | graph.is_loose | (areas[regions + 1] >= _ISLAND * areas.max()))


def _regions(graph: DeformationGraph, is_member: Bool[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
    """Numbers the connected regions of members. The other points get −1."""
    members, regions = np.flatnonzero(is_member), np.full(len(is_member), -1)
    regions[members] = connected_components(graph.links[members][:, members], directed=False)[1]
    return regions
