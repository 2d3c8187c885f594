"""Putting a user's landmarks on their mesh, and pairing those of two meshes."""

import logging
import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple
from unicodedata import normalize

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from syncdiff_jax.errors import InputError
from syncdiff_jax.formats.frames import Space, axes_of
from syncdiff_jax.formats.landmarks import Landmarks, is_landmark_file, read_landmarks
from syncdiff_jax.formats.landmarks.kinds import from_array
from syncdiff_jax.formats.landmarks.tabular import index_pairs
from syncdiff_jax.formats.reading import naming, read_bytes
from syncdiff_jax.mesh import Mesh
from syncdiff_jax.mesh.points import SurfacePoints, closest_points
from syncdiff_jax.mesh.repair.cleaning import repair

# Gaps to the surface, as shares of the mesh's diagonal.
_ROUNDING, _ON, _NEAR, _FAR = 1e-5, 0.003, 0.03, 0.1
# Another frame or unit is the likely cause if it brings the points this many times closer.
_CLOSER = 5
_HALF_TURN = np.array([-1, -1, 1])
_UNITS = (10, 25.4, 100, 1000, 1e6)
_MIN_PAIRS = 3
# What people type for each coordinate of a missing point, though it could be a place.
_CODES = (0, 1, 99, 999)

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Placed:
    """Landmarks in their mesh's coordinates.

    Attributes:
        points, aside: for each one that is present, its spot, and whether matching leaves that piece out.
        kept: the mesh's vertices that matching works on.
    """

    landmarks: Landmarks
    points: SurfacePoints
    origin: str
    aside: Bool[np.ndarray, " present"]
    kept: Bool[np.ndarray, " n"]

    def labels(self, which: Bool[np.ndarray, " present"]) -> list[str]:
        return np.array(self.landmarks.labels)[self.landmarks.present][which].tolist()

    def take(self, rows: Int[np.ndarray, " k"]) -> "Placed":
        """Some of the landmarks that are present, with their labels as names."""
        whole, among = self.landmarks, (np.cumsum(self.landmarks.present) - 1)[rows]
        landmarks = Landmarks(whole.positions[rows], tuple(whole.labels[row] for row in rows), whole.space)
        return replace(self, landmarks=landmarks, points=self.points.take(among), aside=self.aside[among])


class _Indices(NamedTuple):
    """One column of a file of pairs."""

    origin: str
    indices: Float[np.ndarray, " p"]


def two_sets(given: Any) -> tuple[Any, Any]:
    """Landmarks on the source and on the target, from two sets or from one list of pairs of vertices."""
    sets: Any = [given] * 2 if isinstance(given, str | os.PathLike) else given
    if len(sets) != 2:
        if (pairs := _array(sets)).shape[1:] != (2,):
            raise InputError("landmarks come as two sets, one on each mesh, or as pairs of vertex indices")
        return pairs[:, 0], pairs[:, 1]
    if all(isinstance(each, str | os.PathLike) for each in sets) and Path(sets[0]) == Path(sets[1]):
        path = Path(sets[0]).expanduser()
        if not is_landmark_file(path):
            with naming(path):
                found = index_pairs(read_bytes(path), path.suffix.lower() == ".npy")
            if found is not None:
                return _Indices(f"{path}, column 1", found[:, 0]), _Indices(f"{path}, column 2", found[:, 1])
    return sets[0], sets[1]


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
        origin, given = given if isinstance(given, _Indices) else (f"the landmarks of {name}", given)
        with naming(origin):
            landmarks = given if isinstance(given, Landmarks) else from_array(_array(given), mesh.vertices)
    with naming(origin):
        if not landmarks.present.any():
            raise InputError(f"none of its {len(landmarks)} points has a position")
        landmarks = _on_mesh(landmarks, mesh, space, origin)
        _check_gaps(landmarks, mesh, name, other, origin)
    points = closest_points(mesh, landmarks.positions[landmarks.present])
    repaired = repair(mesh, name)
    # Where two pieces overlap, the one that was trimmed lies on the other.
    if (aside := ~repaired.kept[points.nearest_vertices]).any():
        aside[aside] = _gaps(repaired.mesh, points.blend(mesh.vertices)[aside]) > _ON
    return Placed(landmarks, points, origin, aside, repaired.kept)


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
        if (aside := source.take(rows[0]).aside | target.take(rows[1]).aside).any():
            labels = listed(source.take(rows[0]).labels(aside))
            _log.warning("%s: on a piece that matching leaves out, so it does without %s", both, labels)
            rows = rows[:, ~aside]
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


def _on_mesh(landmarks: Landmarks, mesh: Mesh, space: Space | None, origin: str) -> Landmarks:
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
