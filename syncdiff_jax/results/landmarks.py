"""Putting a user's landmarks on their mesh, and pairing those of two meshes."""

import logging
import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from unicodedata import normalize

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from syncdiff_jax.errors import InputError
from syncdiff_jax.formats.arrays import Space
from syncdiff_jax.formats.landmarks import Landmarks, read_landmarks
from syncdiff_jax.formats.landmarks.kinds import from_array
from syncdiff_jax.formats.reading import naming
from syncdiff_jax.mesh import Mesh
from syncdiff_jax.mesh.points import SurfacePoints, closest_points

# Gaps to the surface, as shares of the mesh's diagonal. Under the first, no other frame is tried.
_ON, _NEAR, _FAR = 0.003, 0.03, 0.1
# Another frame or unit is the likely cause if it brings the points this many times closer.
_CLOSER = 5
_HALF_TURN = np.array([-1, -1, 1])
_UNITS = (10, 25.4, 100, 1000, 1e6)
_MIN_PAIRS = 3

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Placed:
    """Landmarks in their mesh's coordinates. `points` has a row for each one that is present."""

    landmarks: Landmarks
    points: SurfacePoints
    origin: str

    def take(self, rows: Int[np.ndarray, " k"]) -> "Placed":
        """Some of the landmarks that are present, with their labels as names."""
        whole, among = self.landmarks, (np.cumsum(self.landmarks.present) - 1)[rows]
        landmarks = Landmarks(whole.positions[rows], tuple(whole.labels[row] for row in rows), whole.space)
        points = self.points.faces[among], self.points.corners[among], self.points.weights[among]
        return Placed(landmarks, SurfacePoints(*points), self.origin)


def place_landmarks(
    given: str | os.PathLike[str] | Landmarks | ArrayLike,
    mesh: Mesh,
    name: str,
    *,
    space: Space | None = None,
    other: Mesh | None = None,
) -> Placed:
    """Finds a file's landmarks, or an array of points or vertex indices, on the mesh called `name`.

    Args:
        space: the frame that the mesh's file names.
        other: the mesh that they belong to if the user has mixed two up.
    """
    if isinstance(given, str | os.PathLike):
        origin, landmarks = os.fspath(given), read_landmarks(Path(given).expanduser(), mesh.vertices, name)
    else:
        origin = f"the landmarks of {name}"
        with naming(origin):
            landmarks = given if isinstance(given, Landmarks) else from_array(_array(given), mesh.vertices)
    with naming(origin):
        if not landmarks.present.any():
            raise InputError(f"none of its {len(landmarks)} points has a position")
        landmarks = _in_frame(landmarks, mesh, space, origin)
        points = landmarks.positions[landmarks.present]
        _check_gaps(landmarks, mesh, name, other, origin)
        return Placed(landmarks, closest_points(mesh, points), origin)


def pair_landmarks(source: Placed, target: Placed) -> tuple[Placed, Placed]:
    """Those that are present on both meshes, in one order: by name if both have names, else by order."""
    both = f"{source.origin} and {target.origin}"
    with naming(both):
        rows = _rows_by_name(source.landmarks, target.landmarks, both)
        if rows is None:
            counts = len(source.landmarks), len(target.landmarks)
            if counts[0] != counts[1]:
                raise InputError(
                    f"have {counts[0]} and {counts[1]} landmarks. Paired by order, the counts must be equal; "
                    "mark those that one mesh lacks as missing, or use the same names in both"
                )
            rows = np.tile(np.arange(counts[0]), (2, 1))
        rows = rows[:, source.landmarks.present[rows[0]] & target.landmarks.present[rows[1]]]
        if rows.shape[1] < _MIN_PAIRS:
            raise InputError(f"at least {_MIN_PAIRS} landmarks must be on both meshes, not {rows.shape[1]}")
    return source.take(rows[0]), target.take(rows[1])


def diagonal(mesh: Mesh) -> float:
    """Of the box around the mesh, without its strays."""
    low, high = np.quantile(mesh.vertices[np.isfinite(mesh.vertices).all(axis=1)], [0.002, 0.998], axis=0)
    return float(np.linalg.norm(high - low)) or 1.0


def listed(labels: Sequence[str], most: int = 5) -> str:
    return ", ".join(map(repr, labels[:most])) + f" and {len(labels) - most} more" * (len(labels) > most)


def _array(given: ArrayLike) -> np.ndarray:
    try:
        return np.asarray(given)
    except ValueError:
        raise InputError("each point needs 3 coordinates") from None


def _gaps(mesh: Mesh, points: Float[np.ndarray, "p 3"]) -> Float[np.ndarray, " p"]:
    # Beyond this, squared distances overflow.
    points = points.clip(-1e50, 1e50)
    with np.errstate(all="ignore"):
        nearest = closest_points(mesh, points).blend(mesh.vertices)
    return np.linalg.norm(nearest - points, axis=1) / diagonal(mesh)


def _usual_gap(mesh: Mesh, points: Float[np.ndarray, "p 3"]) -> float:
    return float(np.median(_gaps(mesh, points[:: 1 + len(points) // 200])))


def _in_frame(landmarks: Landmarks, mesh: Mesh, space: Space | None, origin: str) -> Landmarks:
    """Slicer reads a mesh without a tag as LPS, but wrote such meshes in RAS before 2020."""
    converted = landmarks.in_space(space or "LPS")
    if space is None and landmarks.space == "RAS":
        kept, turned = (_usual_gap(mesh, each.positions[each.present]) for each in (landmarks, converted))
        if turned > _ON and kept < min(_NEAR, turned / 2):
            _log.info("%s: is in RAS, and so it seems is its mesh, which names no frame", origin)
            converted = landmarks
    return replace(converted, space=space)


def _check_gaps(landmarks: Landmarks, mesh: Mesh, name: str, other: Mesh | None, origin: str) -> None:
    points, labels = landmarks.positions[landmarks.present], np.array(landmarks.labels)[landmarks.present]
    gaps = _gaps(mesh, points)
    usual = float(np.median(gaps))
    cause = _likely_cause(points, mesh, other, min(usual / _CLOSER, _NEAR / 2)) if usual > _ON else None
    # A point or two may lie closer in another frame by chance.
    if usual > _NEAR or (cause and len(points) >= _MIN_PAIRS):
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


def _rows_by_name(source: Landmarks, target: Landmarks, both: str) -> Int[np.ndarray, "2 k"] | None:
    """None where the names say no more than the order does."""
    if not (source.names and target.names) or (_only_counts(source) and _only_counts(target)):
        return None
    # An accent may be typed as one character or as two.
    first, second = (tuple(normalize("NFKC", label) for label in side.labels) for side in (source, target))
    if all(len({label.casefold() for label in labels}) == len(set(labels)) for labels in (first, second)):
        first, second = (tuple(label.casefold() for label in labels) for labels in (first, second))
    if first == second:
        return None
    shared = set(first) & set(second)
    if repeated := [
        key for keys in (first, second) for key, n in Counter(keys).items() if n > 1 and key in shared
    ]:
        raise InputError(f"landmarks are paired by name, and several are called {repeated[0]!r}")
    place = {key: row for row, key in enumerate(second)}
    rows = (
        np.array([(row, place[key]) for row, key in enumerate(first) if key in shared], int).reshape(-1, 2).T
    )
    if len(shared) < _MIN_PAIRS:
        # Slicer names points after their list, so two lists seldom share a name.
        if len(first) == len(second) and (rows[0] == rows[1]).all():
            _log.warning("%s: their names differ, so the landmarks are paired by order", both)
            return None
        raise InputError(
            f"have {len(first)} and {len(second)} landmarks, and {len(shared)} names in common, where "
            f"{_MIN_PAIRS} are needed: one has {listed(source.labels)}, the other {listed(target.labels)}"
        )
    labels = zip(source.labels + target.labels, first + second, strict=True)
    if alone := [label for label, key in labels if key not in shared]:
        _log.warning("%s: only one of them has %s, which the match does without", both, listed(alone))
    return rows


def _only_counts(landmarks: Landmarks) -> bool:
    """MeshLab numbers its points from 0, and others from 1."""
    return any(landmarks.labels == tuple(map(str, range(at, at + len(landmarks)))) for at in (0, 1))
