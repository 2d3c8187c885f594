"""Putting a user's landmarks on their mesh, and pairing those of two meshes."""

import logging
import os
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple
from unicodedata import normalize

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.repair.cleaning import Repaired, repair
from syncdiff_jax.geometry.surface_points import SurfacePoints, closest_points
from syncdiff_jax.io.frames import Space
from syncdiff_jax.io.landmarks.kinds import from_array, is_landmark_file, read_landmarks
from syncdiff_jax.io.landmarks.model import Landmarks
from syncdiff_jax.io.landmarks.tabular import index_pairs
from syncdiff_jax.io.reading import naming, read_bytes
from syncdiff_jax.scans.results.gaps import are_off, check_gaps, in_own_coordinates, listed

_MIN_PAIRS = 3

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
        landmarks = in_own_coordinates(landmarks, mesh, space, origin)
        check_gaps(landmarks, mesh, name, other, origin)
    return snapped(landmarks, mesh, repair(mesh, name), origin)


def snapped(landmarks: Landmarks, mesh: Mesh, repaired: Repaired, origin: str) -> Placed:
    """Each at the closest spot of the mesh, whose coordinates they are in."""
    points = closest_points(mesh, landmarks.positions[landmarks.present])
    # Where two pieces overlap, the one that was trimmed lies on the other.
    if (aside := ~repaired.kept[points.nearest_vertices]).any():
        aside[aside] = are_off(repaired.mesh, points.blend(mesh.vertices)[aside])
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


def _array(given: ArrayLike) -> np.ndarray:
    try:
        return np.asarray(given)
    except ValueError:
        raise InputError("each point needs 3 coordinates") from None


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
