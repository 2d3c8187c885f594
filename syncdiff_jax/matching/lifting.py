"""From a registration of the working meshes to the vertices and coordinates of the users' files."""

import numpy as np
from jaxtyping import Float, Int

from syncdiff_jax.geometry.operators import Operators
from syncdiff_jax.geometry.sketch import MIRROR
from syncdiff_jax.mesh import Mesh
from syncdiff_jax.mesh.points import SurfacePoints, at_vertices, points_near
from syncdiff_jax.mesh.surface import Surface
from syncdiff_jax.registration.laying import Registration
from syncdiff_jax.registration.rigid import best_similarity


def registered_vertices(
    laid: Registration, source: Surface, target: Surface, x: Operators, y: Operators
) -> Float[np.ndarray, "file 3"]:
    """Fine detail and pieces that were set aside move with the spot of the working mesh next to them."""
    places, size = source.places, _size(target, x)
    with np.errstate(all="ignore"):
        details = (source.original.vertices - places.blend(source.mesh.vertices)) / _size(source, y)
        details = np.einsum("na,nab->nb", details, laid.frames.astype(np.float32)[places.nearest_vertices])
        return size * (places.blend(laid.points) + details) + target.mesh.vertices.mean(axis=0)


def similarity(
    laid: Registration, source: Surface, target: Surface, x: Operators, y: Operators, mirrored: bool
) -> Float[np.ndarray, "4 4"]:
    """For columns (x, y, z, 1) in the source's coordinates."""
    hand = MIRROR if mirrored else np.eye(3)
    ends = _size(target, x) * laid.points.astype(np.float64) + target.mesh.vertices.mean(axis=0)
    found, matrix = best_similarity(source.mesh.vertices @ hand, ends, y.mass.astype(np.float64)), np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = (hand @ (found.scale * found.rotation)).T, found.shift[0]
    return matrix


def file_landings(
    landings: SurfacePoints, positions: Float[np.ndarray, "n 3"], onto: Mesh, start: Surface, end: Surface
) -> SurfacePoints:
    """Where each vertex of `start`'s file lands on `end`'s.

    The working vertices of `start` have `landings`, and lie at `positions` beside `onto`: `end`'s working
    mesh in some shape.
    """
    places = start.places
    spots = landings.take(places.nearest_vertices)
    if len(between := np.flatnonzero(places.weights.max(axis=1) < 1 - 1e-9)):
        found = points_near(onto, places.take(between).blend(positions), spots.take(between).nearest_vertices)
        spots = spots.with_rows(between, found)
    return end.on_file(spots)


def beside(landings: SurfacePoints, matches: Int[np.ndarray, " n"], mesh: Mesh) -> SurfacePoints:
    """Each landing if it is in a triangle of its matched vertex, and otherwise that vertex."""
    near = np.flatnonzero((landings.corners == matches[:, None]).any(axis=1))
    return at_vertices(mesh, matches).with_rows(near, landings.take(near))


def _size(surface: Surface, operators: Operators) -> float:
    """The length in the file's unit that is one in the operators'."""
    return float(
        np.sqrt(
            surface.mesh.vertices.var(axis=0).sum() / operators.vertices.astype(np.float64).var(axis=0).sum()
        )
    )
