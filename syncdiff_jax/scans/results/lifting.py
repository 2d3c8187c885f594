"""From a registration of the working meshes to the vertices and coordinates of the users' files."""

import numpy as np
from jaxtyping import Float, Int

from syncdiff_jax.geometry.map_measures import vertex_confidence
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.operators import Operators
from syncdiff_jax.geometry.surface import Surface
from syncdiff_jax.geometry.surface_points import SurfacePoints, at_vertices, points_near
from syncdiff_jax.geometry.two_level import MIRROR
from syncdiff_jax.scans.matching.registration.non_rigid_icp import Registration
from syncdiff_jax.scans.matching.registration.rigid import best_similarity
from syncdiff_jax.scans.matching.solving import Solution
from syncdiff_jax.scans.results.inputs import Input
from syncdiff_jax.scans.results.result import Match

# At unit area, a vertex that stays this far from the target keeps 1/e of its confidence.
_ADRIFT = 0.015


def lifted(source: Input, target: Input, solution: Solution) -> Match:
    icp, fit, outcome, maps = solution
    start, end, x, y = source.surface, target.surface, icp.x.operators, icp.y.operators
    on_target = _file_landings(fit.on_x, fit.points, x.mesh, start, end)
    on_source = _file_landings(fit.on_y, x.vertices, Mesh(fit.points, y.mesh.faces), end, start)
    forth, back = on_target.nearest_vertices, on_source.nearest_vertices
    if maps:
        forth, back = start.lift(maps.y_to_x, end), end.lift(maps.x_to_y, start)
        on_target, on_source = (
            _beside(on_target, forth, end.original),
            _beside(on_source, back, start.original),
        )
    y_to_x, x_to_y = maps or fit.maps
    gaps = np.linalg.norm(fit.on_x.blend(x.vertices) - fit.points, axis=1)
    confidence = vertex_confidence(icp.x, icp.y, y_to_x, x_to_y) * np.exp(-((gaps / _ADRIFT) ** 2))
    registered = _registered(fit, start, end, x, y)
    # A NaN vertex of the source has a match like any other, and many tools refuse a file with one.
    lost = np.flatnonzero(~np.isfinite(registered).all(axis=1))
    registered[lost] = on_target.take(lost).blend(end.original.vertices)
    return Match(
        source_to_target=forth,
        target_to_source=back,
        confidence=start.spread(confidence * fit.overlap.on_y).astype(np.float32),
        source_overlap=start.spread(fit.overlap.on_y).astype(np.float32).clip(0, 1),
        target_overlap=end.spread(fit.overlap.on_x).astype(np.float32).clip(0, 1),
        functional_map=(y.mass[:, None] * y.basis).T @ x.basis[y_to_x],
        source=source,
        target=target,
        bases=(y.basis, x.basis),
        on_target=on_target,
        on_source=on_source,
        registered=registered,
        transform=_similarity(fit, start, end, x, y, icp.y.is_reflected),
        mirrored=icp.y.is_reflected,
        method=outcome.method,
        quality=outcome.quality,
        warning=outcome.warning,
    )


def _registered(
    fit: Registration, source: Surface, target: Surface, x: Operators, y: Operators
) -> Float[np.ndarray, "file 3"]:
    """Fine detail and pieces that were set aside move with the spot of the working mesh next to them."""
    places, size = source.places, _size(target, x)
    with np.errstate(all="ignore"):
        details = (source.original.vertices - places.blend(source.mesh.vertices)) / _size(source, y)
        details = np.einsum("na,nab->nb", details, fit.frames.astype(np.float32)[places.nearest_vertices])
        return size * (places.blend(fit.points) + details) + target.mesh.vertices.mean(axis=0)


def _similarity(
    fit: Registration, source: Surface, target: Surface, x: Operators, y: Operators, mirrored: bool
) -> Float[np.ndarray, "4 4"]:
    """For columns (x, y, z, 1) in the source's coordinates."""
    side = MIRROR if mirrored else np.eye(3)
    weights = y.mass.astype(np.float64) * (fit.overlap.on_y + 1e-6)
    ends = _size(target, x) * fit.points.astype(np.float64) + target.mesh.vertices.mean(axis=0)
    found, matrix = best_similarity(source.mesh.vertices @ side, ends, weights), np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = (side @ (found.scale * found.rotation)).T, found.shift[0]
    return matrix


def _file_landings(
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


def _beside(landings: SurfacePoints, matches: Int[np.ndarray, " n"], mesh: Mesh) -> SurfacePoints:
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
