"""Where values and landmarks on one mesh of a correspondence end on the other."""

import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from syncdiff_jax.geometry.surface_points import SurfacePoints, closest_points
from syncdiff_jax.geometry.two_level import MIRROR
from syncdiff_jax.io.landmarks.model import Landmarks
from syncdiff_jax.io.values import Values
from syncdiff_jax.scans.matching.registration.rigid import best_similarity
from syncdiff_jax.scans.results.correspondence import Correspondence, Side
from syncdiff_jax.scans.results.gaps import diagonal, listed
from syncdiff_jax.scans.results.landmarks import Placed

# A triangle's corner that lands this many times farther off than is usual lies across a tear in the map.
_TEAR = 5
# A landmark that comes back farther off than this share of its mesh's diagonal is doubtful.
_ASTRAY = 0.1

_log = logging.getLogger(__name__)


class Transferred(NamedTuple):
    """Landmarks on the target. The masks are of those that the source has.

    Attributes:
        positions: NaN for a missing one.
        absent: the target lacks the place.
        astray: transferred there and back, it ends far from where it began.
    """

    positions: Float[np.ndarray, "p 3"]
    absent: Bool[np.ndarray, " present"]
    astray: Bool[np.ndarray, " present"]


def are_labels(column: np.ndarray) -> bool:
    """Text, and whole numbers even where they were saved as floats."""
    return column.dtype.kind != "f" or bool((np.isnan(column) | (column == np.floor(column))).all())


def transfer_values(values: Values, landings: SurfacePoints) -> Values:
    def transferred(column: np.ndarray) -> np.ndarray:
        nearest = column[landings.nearest_vertices]
        if values.is_shading and column is values.columns[0]:
            return np.rint(landings.blend(column)).astype(column.dtype)
        if are_labels(column):
            return nearest
        with np.errstate(invalid="ignore"):
            blended = landings.blend(column).astype(column.dtype)
        # A gap in the values does not grow.
        return np.where(np.isnan(blended), nearest, blended)

    return replace(values, columns=tuple(map(transferred, values.columns)))


def transfer_points(placed: Placed, maps: Correspondence) -> Transferred:
    given, source, target = placed.landmarks, maps.source.mesh, maps.target.mesh
    landed = _across(placed.points, maps)
    back = _across(landed, maps.reversed()).blend(source.vertices)
    astray = np.linalg.norm(back - placed.points.blend(source.vertices), axis=1) > _ASTRAY * diagonal(source)
    absent, aside = placed.points.blend(maps.source.overlap) <= 0.5, placed.aside
    if aside.any():
        found, is_there = _beside(placed, maps)
        landed, absent[aside] = landed.with_rows(np.flatnonzero(aside), found), ~is_there
    positions = np.full((len(given), 3), np.nan)
    positions[np.flatnonzero(given.present)[~absent]] = landed.blend(target.vertices)[~absent]
    return Transferred(positions, absent, astray & ~absent & ~aside)


def report_missing(placed: Placed, found: Transferred, target: str) -> None:
    absent, aside = found.absent, placed.aside
    for which, text in (
        (absent & ~aside, "%s: written as missing, since %s lacks the place: %s"),
        (absent & aside, "%s: written as missing, being on a small piece that was not found on %s: %s"),
        (~absent & aside, "%s: on a small piece that was not matched, so put on %s by its surroundings: %s"),
    ):
        if which.any():
            _log.warning(text, placed.origin, target, listed(placed.labels(which), most=50))


def landmarks_on(
    side: Side, given: Landmarks, positions: Float[np.ndarray, "p 3"], as_vertices: bool
) -> Landmarks:
    """The `given` landmarks at other `positions`, in the frame of this mesh."""
    moved = replace(given, positions=positions, space=side.space, vertices=None)
    if not as_vertices:
        return moved
    vertices = np.full(len(given), -1)
    vertices[moved.present] = closest_points(side.mesh, positions[moved.present]).nearest_vertices
    return replace(moved, vertices=vertices)


def _beside(placed: Placed, maps: Correspondence) -> tuple[SurfacePoints, Bool[np.ndarray, " aside"]]:
    """Points on pieces that were set aside move rigidly with the surface near them.

    The target has such a piece if a point ends far closer to it than it was to that surface.
    """
    source, target = maps.source.mesh, maps.target.mesh
    rows = np.flatnonzero(placed.kept & ~maps.source.is_absent)
    rows = rows[:: 1 + len(rows) // 20_000] if len(rows) else np.flatnonzero(placed.kept)
    starts, ends = source.vertices[rows], maps.source.landings.take(rows).blend(target.vertices)
    points, reaches = placed.points.blend(source.vertices)[placed.aside], []
    side = MIRROR if maps.mirrored else np.eye(3)
    for point in points:
        distances = np.linalg.norm(starts - point, axis=1)
        fit = best_similarity(starts @ side, ends, (distances.min() / distances) ** 3)
        point[:] = fit(point[None] @ side)[0]
        reaches.append(fit.scale.item() * distances.min() / 2)
    found = closest_points(target, points)
    return found, np.linalg.norm(found.blend(target.vertices) - points, axis=1) < reaches


def _across(points: SurfacePoints, maps: Correspondence) -> SurfacePoints:
    """Each point keeps its place between its triangle's corners, where those have landed."""
    source, target = maps.source.mesh, maps.target.mesh
    landed = maps.source.landings.blend(target.vertices)
    weights = points.weights
    if not source.is_point_cloud:
        with np.errstate(all="ignore"):
            before, after = (
                np.linalg.norm(at[source.faces[:, 0]] - at[source.faces[:, 1]], axis=1)
                for at in (source.vertices, landed)
            )
            scale = np.nanquantile(after / np.where(before > 0, before, np.nan), 0.75)
        before, after = (
            np.linalg.norm(at[points.corners] - at[points.nearest_vertices, None], axis=2)
            for at in (source.vertices, landed)
        )
        weights = np.where(after > _TEAR * scale * before.max(axis=1, keepdims=True), 0, weights)
    kept = replace(points, weights=weights / weights.sum(axis=1, keepdims=True))
    return closest_points(target, kept.blend(landed))
