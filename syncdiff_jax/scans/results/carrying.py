"""Where values and landmarks on one mesh of a correspondence end on the other."""

import logging
from dataclasses import replace

import numpy as np
from jaxtyping import Bool

from syncdiff_jax.geometry.surface_points import SurfacePoints, closest_points
from syncdiff_jax.io.landmarks import (
    Landmarks,
)
from syncdiff_jax.io.values import Values
from syncdiff_jax.scans.results.correspondence import Correspondence
from syncdiff_jax.scans.results.gaps import diagonal, listed
from syncdiff_jax.scans.results.landmarks import Placed

# A triangle's corner that lands this many times farther off than is usual lies across a tear in the map.
_TEAR = 5
# A landmark that comes back farther off than this share of its mesh's diagonal is doubtful.
_ASTRAY = 0.1

_log = logging.getLogger(__name__)


def are_labels(column: np.ndarray) -> bool:
    """Text, and whole numbers even where they were saved as floats."""
    return column.dtype.kind != "f" or bool((np.isnan(column) | (column == np.floor(column))).all())


def carry_values(values: Values, landings: SurfacePoints) -> Values:
    def carried(column: np.ndarray) -> np.ndarray:
        nearest = column[landings.nearest_vertices]
        if values.is_shading and column is values.columns[0]:
            return np.rint(landings.blend(column)).astype(column.dtype)
        if are_labels(column):
            return nearest
        with np.errstate(invalid="ignore"):
            blended = landings.blend(column).astype(column.dtype)
        # A gap in the values does not grow.
        return np.where(np.isnan(blended), nearest, blended)

    return replace(values, columns=tuple(map(carried, values.columns)))


def carry_landmarks(placed: Placed, maps: Correspondence, as_vertices: bool) -> Landmarks:
    given, source, target = placed.landmarks, maps.source.mesh, maps.target.mesh
    landed = _carry_points(placed.points, maps)
    back = _carry_points(landed, maps.reversed()).blend(source.vertices)
    astray = np.linalg.norm(back - placed.points.blend(source.vertices), axis=1) > _ASTRAY * diagonal(source)
    absent, aside = placed.points.blend(maps.source.overlap) <= 0.5, placed.aside
    if aside.any():
        found, is_there = _carry_beside(placed, maps)
        landed, absent[aside] = landed.with_rows(np.flatnonzero(aside), found), ~is_there
    for which, text in (
        (absent & ~aside, "%s: written as missing, since %s lacks the place: %s"),
        (absent & aside, "%s: written as missing, being on a small piece that was not found on %s: %s"),
        (~absent & aside, "%s: on a small piece that was not matched, so put on %s by its surroundings: %s"),
        (astray & ~absent & ~aside, "%s: the map to %s is doubtful at %s"),
    ):
        if which.any():
            _log.warning(text, placed.origin, maps.target.name, listed(placed.labels(which), most=50))
    positions, vertices = np.full((len(given), 3), np.nan), np.full(len(given), -1)
    rows, landed = np.flatnonzero(given.present)[~absent], landed.take(np.flatnonzero(~absent))
    positions[rows], vertices[rows] = landed.blend(target.vertices), landed.nearest_vertices
    return replace(
        given, positions=positions, space=maps.target.space, vertices=vertices if as_vertices else None
    )


def _carry_beside(placed: Placed, maps: Correspondence) -> tuple[SurfacePoints, Bool[np.ndarray, " aside"]]:
    """Points on pieces that were set aside move rigidly with the surface near them.

    The target has such a piece if a point ends far closer to it than it was to that surface.
    """
    source, target = maps.source.mesh, maps.target.mesh
    rows = np.flatnonzero(placed.kept & ~maps.source.is_absent)
    rows = rows[:: 1 + len(rows) // 20_000] if len(rows) else np.flatnonzero(placed.kept)
    starts, ends = source.vertices[rows], maps.source.landings.take(rows).blend(target.vertices)
    points, reaches = placed.points.blend(source.vertices)[placed.aside], []
    for point in points:
        distances = np.linalg.norm(starts - point, axis=1)
        weights = (distances.min() / distances) ** 3
        weights /= weights.sum()
        start, end = weights @ starts, weights @ ends
        # The orthogonal Procrustes problem. It may reflect, as the map may.
        u, sizes, v = np.linalg.svd((weights[:, None] * (starts - start)).T @ (ends - end))
        scale = sizes.sum() / (weights @ np.square(starts - start).sum(axis=1))
        point[:] = end + scale * (point - start) @ u @ v
        reaches.append(scale * distances.min() / 2)
    found = closest_points(target, points)
    return found, np.linalg.norm(found.blend(target.vertices) - points, axis=1) < reaches


def _carry_points(points: SurfacePoints, maps: Correspondence) -> SurfacePoints:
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
