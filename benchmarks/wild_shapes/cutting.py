"""Shapes cut by a plane, as a break or a scan's edge cuts them: left open, or closed by a cap."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from syncdiff_jax import Mesh
from syncdiff_jax.data.figures.cutting import largest_piece_of, lowest_share, with_caps
from syncdiff_jax.geometry.topology import boundary_sides, edge_codes


class Cut(NamedTuple):
    """`kept` has the original's vertex for each of the first vertices, and `boundary` those along the cut."""

    mesh: Mesh
    kept: np.ndarray
    boundary: np.ndarray

    @staticmethod
    def of(whole: Mesh) -> "Cut":
        return Cut(whole, np.arange(len(whole.vertices)), np.arange(0))


def random_cut(mesh: Mesh, rng: np.random.Generator, least: float, most: float, capped: bool) -> Cut:
    """One piece that has between these shares of the area."""
    while True:
        cut = cut_at(mesh, rng.normal(size=3), rng.uniform(least, most), capped)
        is_own = (cut.mesh.faces < len(cut.kept)).all(axis=1)
        if cut.mesh.face_areas() @ is_own >= least * np.nansum(mesh.face_areas()):
            return cut


def cut_at(mesh: Mesh, direction: ArrayLike, share: float, capped: bool) -> Cut:
    """The largest piece of the `share` of the area that lies least far in this direction."""
    whole, normal = (
        Mesh(mesh.vertices, mesh.faces[np.isfinite(mesh.face_areas())]),
        np.asarray(direction, float),
    )
    centres = whole.vertices[whole.faces].mean(axis=1)
    is_below = lowest_share(centres @ normal, whole.face_areas(), share)
    piece, kept = largest_piece_of(Mesh(whole.vertices, whole.faces[is_below]))
    sides = boundary_sides(piece.faces)
    sides = sides[~np.isin(edge_codes(kept[sides]), edge_codes(boundary_sides(whole.faces)))]
    boundary, vertices = np.unique(sides), piece.vertices.copy()
    vertices[boundary] -= np.outer(
        vertices[boundary] @ normal - (centres @ normal)[is_below].max(), normal / (normal @ normal)
    )
    piece = Mesh(vertices, piece.faces)
    return Cut(with_caps(piece, sides) if capped else piece, kept, kept[boundary])
