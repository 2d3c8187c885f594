"""How far landmarks lie from their mesh, which tells their frame and unit, and a user's mistakes."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.surface_points import closest_points
from syncdiff_jax.io.frames import Space, axes_of
from syncdiff_jax.io.landmarks.model import Landmarks

# Gaps to the surface, as shares of the mesh's diagonal.
_ROUNDING, _ON, _NEAR, _FAR = 1e-5, 0.003, 0.03, 0.1
# Another frame or unit is the likely cause if it brings the points this many times closer.
_CLOSER = 5
_HALF_TURN = np.array([-1, -1, 1])
_UNITS = (10, 25.4, 100, 1000, 1e6)
# What people type for each coordinate of a missing point, though it could be a place.
_CODES = (0, 1, 99, 999)

_log = logging.getLogger(__name__)


def diagonal(mesh: Mesh) -> float:
    """Of the box around the mesh, without its strays."""
    low, high = np.quantile(mesh.vertices[np.isfinite(mesh.vertices).all(axis=1)], [0.002, 0.998], axis=0)
    return float(np.linalg.norm(high - low)) or 1.0


def listed(labels: Sequence[str], most: int = 5) -> str:
    return ", ".join(map(repr, labels[:most])) + f" and {len(labels) - most} more" * (len(labels) > most)


def are_off(mesh: Mesh, points: Float[np.ndarray, "p 3"]) -> Bool[np.ndarray, " p"]:
    return _gaps(mesh, points) > _ON


def are_near(mesh: Mesh, points: Float[np.ndarray, "p 3"]) -> Bool[np.ndarray, " p"]:
    return _gaps(mesh, points) <= _NEAR


def _gaps(mesh: Mesh, points: Float[np.ndarray, "p 3"]) -> Float[np.ndarray, " p"]:
    # Beyond this, squared distances overflow.
    points = points.clip(-1e50, 1e50)
    with np.errstate(all="ignore"):
        nearest = closest_points(mesh, points).blend(mesh.vertices)
    return np.linalg.norm(nearest - points, axis=1) / diagonal(mesh)


def _usual_gap(mesh: Mesh, points: Float[np.ndarray, "p 3"]) -> float:
    return float(np.median(_gaps(mesh, points[:: 1 + len(points) // 200])))


def in_own_coordinates(landmarks: Landmarks, mesh: Mesh, space: Space | None, origin: str) -> Landmarks:
    """In the mesh's frame and unit, and without the points that only stand for missing ones."""
    numbers = np.abs(landmarks.positions)
    coded = np.isin(numbers[:, 0], _CODES) & (np.ptp(numbers, axis=1) == 0) & (landmarks.vertices is None)
    sure = landmarks.present & ~coded
    (meant, _), *others = _readings(landmarks, space)
    if not sure.any():
        return replace(meant, space=space)
    sample = np.flatnonzero(sure)[:: 1 + sure.sum() // 200]
    best, gaps, remark = meant, _gaps(mesh, meant.positions[sample]), ""
    for reading, meaning in others:
        own = _gaps(mesh, reading.positions[sample])
        apart = np.abs(reading.positions - best.positions)[sample].max() / diagonal(mesh)
        if _fits_better(own, gaps):
            best, gaps, remark = reading, own, meaning
        elif own.max() < _ON and apart > _NEAR and not _fits_better(gaps, own):
            _log.warning("%s: is read as its tool means it, but would also fit its mesh %s", origin, meaning)
    if remark:
        _log.info("%s: is read so that it fits its mesh: %s", origin, remark)
    if coded.any():
        coded[coded] = _gaps(mesh, best.positions[coded]) > max(_ON, min(_CLOSER * np.median(gaps), _NEAR))
    if coded.any():
        labels = listed(np.array(landmarks.labels)[coded].tolist())
        _log.warning(
            "%s: taken as missing, having one number thrice and lying off the mesh: %s", origin, labels
        )
    return replace(best, positions=np.where(coded[:, None], np.nan, best.positions), space=space)


def _readings(landmarks: Landmarks, space: Space | None) -> list[tuple[Landmarks, str]]:
    """What the files say, and then what else they may mean. No mesh states its unit, and many no frame."""
    own_unit = [(landmarks.scaled(1 / landmarks.unit), "in the file's own unit")] * (landmarks.unit != 1)
    readings = []
    for each, unit in [(landmarks, ""), *own_unit]:
        frames = {"": each.in_space(space or "LPS")}
        if space is None and each.space == "RAS":
            # Slicer reads a mesh without a tag as LPS, but wrote such meshes in RAS before 2020.
            frames["with the mesh in RAS too"] = each
        elif space and space != axes_of(space) and each.space:
            frames["without FreeSurfer's cras"] = each.in_space("RAS")
            frames["in the surface's own frame"] = each
        elif space and space != axes_of(space) and each.vertices is None:
            frames["in the scanner's RAS"] = replace(each, space="RAS").in_space(space)
        readings += [(found, ", ".join(filter(None, [unit, frame]))) for frame, found in frames.items()]
    return readings


def _fits_better(gaps: Float[np.ndarray, " p"], others: Float[np.ndarray, " p"]) -> bool:
    """On a nearly symmetric mesh both are close, and only the few points that differ tell."""
    usual, others_usual = np.median(gaps), np.median(others)
    if others_usual > _ON and usual < min(_NEAR, others_usual / 2):
        return True
    return bool(usual < _NEAR and others.mean() > _CLOSER * max(gaps.mean(), _ROUNDING))


def check_gaps(landmarks: Landmarks, mesh: Mesh, name: str, other: Mesh | None, origin: str) -> None:
    points, labels = landmarks.positions[landmarks.present], np.array(landmarks.labels)[landmarks.present]
    gaps = _gaps(mesh, points)
    usual = float(np.median(gaps))
    cause = _likely_cause(points, mesh, other, min(usual / _CLOSER, _NEAR / 2)) if usual > _ON else None
    # A point or two may lie closer in another frame by chance.
    if usual > _NEAR or (cause and len(points) >= 3):
        raise InputError(
            f"its points lie far from the surface of {name}, typically by {100 * usual:.3g}% of its size. "
            + (cause or "Were they placed on another mesh, or was this one moved or scaled since?")
        )
    if gaps.max() > _FAR:
        raise InputError(
            f"far from the surface of {name}, by up to {100 * gaps.max():.3g}% of its size: "
            f"{listed(labels[gaps > _FAR].tolist())}. Correct such a point, or mark it as missing"
        )
    if gaps.max() > _NEAR:
        off = listed(labels[gaps > _NEAR].tolist())
        _log.warning("%s: off the surface of %s, and moved to its closest spot: %s", origin, name, off)


def _likely_cause(points: Float[np.ndarray, "p 3"], mesh: Mesh, other: Mesh | None, fit: float) -> str | None:
    swapped = "They lie on the other mesh: are source and target the wrong way round?"
    turned = (
        "They fit with x and y negated, so one file is in RAS and the other in LPS. "
        "Save both again from 3D Slicer, or negate the landmarks' x and y"
    )
    trials = [(other, points, swapped)] if other else []
    trials.append((mesh, points * _HALF_TURN, turned))
    for factor in (*_UNITS, *(1 / unit for unit in _UNITS)):
        # Shrunk to a speck, any points fit a surface that passes by the origin.
        if np.ptp(points, axis=0).max() * factor > _NEAR * diagonal(mesh):
            trials.append(
                (mesh, points * factor, f"They fit when multiplied by {factor:.4g}, so the units differ")
            )
    gap, cause = min((_usual_gap(surface, tried), cause) for surface, tried, cause in trials)
    return cause if gap < fit else None
