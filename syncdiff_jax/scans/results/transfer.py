"""Carrying landmarks, labels, values and colours from one mesh of a match to the other."""

import logging
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np
from jaxtyping import Float

from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.annotated import ANNOTATED_SUFFIXES, save_annotated
from syncdiff_jax.geometry.load import is_mesh_file, load_mesh_file
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.save import CHANNELS
from syncdiff_jax.geometry.surface_points import closest_points
from syncdiff_jax.io.frames import Space
from syncdiff_jax.io.landmarks import (
    WRITTEN_SUFFIXES,
    Landmarks,
    is_landmark_file,
    read_landmarks,
    write_landmarks,
)
from syncdiff_jax.io.landmarks.tabular import are_named_points
from syncdiff_jax.io.meshes.readers import read_vertex_fields
from syncdiff_jax.io.ownership import OutputFolder
from syncdiff_jax.io.reading import naming
from syncdiff_jax.io.tables import named_axes
from syncdiff_jax.io.values import Values, read_values, write_values
from syncdiff_jax.scans.results.carrying import are_labels, carry_landmarks, carry_values
from syncdiff_jax.scans.results.correspondence import Correspondence, Side, load_correspondence
from syncdiff_jax.scans.results.gaps import diagonal
from syncdiff_jax.scans.results.landmarks import Placed, place_landmarks
from syncdiff_jax.scans.results.outputs import OUTPUTS

_TABLES = (".csv", ".tsv", ".txt", ".npy")
# A mesh in no more colours than this is a painted segmentation.
_PALETTE = 64

_log = logging.getLogger(__name__)


def transfer(
    folder: str | os.PathLike[str],
    file: str | os.PathLike[str],
    *,
    to: Literal["source", "target"],
    out: str | os.PathLike[str],
    ascii: bool = False,
) -> None:
    """Carries landmarks, or per-vertex labels, values or colours, across a saved match.

    Args:
        folder: what `match` wrote. The meshes' own files are not needed.
        file: belongs to the mesh that `to` does not name.
        out: its suffix picks the format. Points are in the coordinates of the mesh that `to` names.
            A file there is replaced only if `transfer` wrote it, and it is unchanged since.
        ascii: write a PLY as text, which geomorph needs.
    """
    if to not in ("source", "target"):
        raise InputError(f"to must be 'source' or 'target', not {to!r}")
    folder, file, out = (Path(path).expanduser() for path in (folder, file, out))
    maps = load_correspondence(folder)
    maps = maps if to == "target" else maps.reversed()
    if out.name in OUTPUTS and out.parent.resolve() == folder.resolve():
        raise InputError(f"{out}: is the name of one of the match's own files; choose another --out")
    if out.is_dir() or (out.exists() and file.exists() and out.samefile(file)):
        kind = "a folder" if out.is_dir() else "the file that is carried"
        raise InputError(f"{out}: is {kind}; give --out the name of a new file")
    start = maps.source
    cargo = read_cargo(file, start.mesh, start.name, space=start.space, other=maps.target.mesh)
    unrecorded = [out.name] if _was_carried(out, cargo, maps.target) else []
    with OutputFolder(out.parent, "transfer", [file], unrecorded).writing(keep_others=True) as scratch:
        cargo.write(maps, scratch / out.name, ascii=ascii)


@dataclass(frozen=True, eq=False)
class Cargo:
    """A file that was read and checked against its mesh once, to go across any match with that source."""

    path: Path
    content: Placed | Values

    @property
    def name(self) -> str:
        """The file's own name, with another suffix added only if its format is one that is not written."""
        suffix = self.path.suffix.lower()
        if isinstance(self.content, Placed):
            return self.path.name + ("" if suffix in WRITTEN_SUFFIXES else ".txt")
        if not _is_mesh(self.path) or suffix in ANNOTATED_SUFFIXES:
            return self.path.name
        return self.path.name + (".vtk" if suffix in (".vtp", ".vtu") else ".ply")

    def write(self, maps: Correspondence, out: Path, *, ascii: bool = False) -> Landmarks | None:
        """Carries it from the source to the target. If it is landmarks, they are returned too."""
        suffix = out.suffix.lower()
        if isinstance(self.content, Placed):
            as_vertices = suffix == ".vts" or self.content.landmarks.vertices is not None
            landmarks = carry_landmarks(self.content, maps, as_vertices)
            write_landmarks(out, landmarks, Path(maps.target.name).stem)
            return landmarks
        values = replace(carry_values(self.content, maps.target.landings), absent=maps.target.is_absent)
        if suffix in ANNOTATED_SUFFIXES:
            save_annotated(out, maps.target.mesh, values, maps.target.space, ascii)
        elif suffix in _TABLES or (suffix == self.path.suffix.lower() and not _is_mesh(self.path)):
            write_values(out, values)
        else:
            raise InputError(
                f"{out}: {self.path.name} has a row for each vertex, which can be saved as "
                f"{', '.join(_TABLES)} or, on the mesh, {', '.join(ANNOTATED_SUFFIXES)}"
            )
        if lacking := np.count_nonzero(maps.target.is_absent):
            names = maps.target.name, maps.source.name
            _log.warning(
                "%s: %d vertices of %s have no value, as %s lacks that part", out.name, lacking, *names
            )
        return None


def read_cargo(
    path: Path, mesh: Mesh, name: str, *, space: Space | None = None, other: Mesh | None = None
) -> Cargo:
    """A table with a row for each vertex holds values, unless it names its points. See `place_landmarks`."""
    count = len(mesh.vertices)
    if _is_mesh(path):
        return Cargo(path, _read_annotated(path, mesh, name, other))
    if not is_landmark_file(path):
        try:
            values = read_values(path, count)
        except InputError:
            # The reader of landmarks knows more forms, and finds the same faults.
            if not path.is_file() or path.read_bytes().count(b"\n") >= count:
                raise
        else:
            are_points = are_named_points(values)
            if len(values) == count and not are_points:
                return Cargo(path, values)
            if not are_points and _is_per_vertex(values, count, other):
                raise _miscounted(path, f"{len(values):,} rows", len(values), mesh, name, other)
    return Cargo(path, place_landmarks(path, mesh, name, space=space, other=other))


def _is_mesh(path: Path) -> bool:
    return path.suffix.lower() not in (*_TABLES, ".xyz") and is_mesh_file(path)


def _was_carried(path: Path, cargo: Cargo, side: Side) -> bool:
    """Whether a file is this cargo as a release without records wrote it: exact, as no click is."""
    if not (isinstance(cargo.content, Placed) and path.is_file()):
        return False
    try:
        found, given = read_landmarks(path), cargo.content.landmarks
    except InputError:
        return False
    points = found.positions[found.present]
    if len(found) != len(given) or not len(points) or np.abs(points).max() > 1e50:
        return False
    spots = closest_points(side.mesh, points)
    is_exact = np.abs(spots.blend(side.mesh.vertices) - points).max() < 1e-10 * diagonal(side.mesh)
    return bool(is_exact and spots.weights.max(axis=1).min() < 0.999 and found.names in (None, given.labels))


def _is_per_vertex(values: Values, count: int, other: Mesh | None) -> bool:
    """Whether rows of the wrong number were meant for vertices. Labels repeat, and vertex indices seldom."""
    rows = values.array.reshape(len(values), -1)
    if other and len(rows) == len(other.vertices):
        return True
    if rows.shape[1] >= 3:
        return len(rows) > count / 2 and not named_axes(values.names)
    fractions = rows.dtype.kind == "f" and not are_labels(rows)
    return len(rows) > 20 and (fractions or len(np.unique(rows, axis=0)) < len(rows) / 4)


def _miscounted(path: Path, held: str, rows: int, mesh: Mesh, name: str, other: Mesh | None) -> InputError:
    swapped = other and rows == len(other.vertices)
    advice = "it fits the other mesh, so is --to the wrong way round?" if swapped else "is it another mesh's?"
    return InputError(f"{path}: has {held}, but {name} has {len(mesh.vertices):,} vertices; {advice}")


def _read_annotated(path: Path, mesh: Mesh, name: str, other: Mesh | None) -> Values:
    from scipy.spatial import KDTree

    painted = load_mesh_file(path)
    with naming(path):
        fields = read_vertex_fields(path)
    if painted.colours is None and not fields:
        raise InputError(
            f"{path}: is a mesh without colours or values on its vertices, so it has nothing to carry"
        )
    own, wanted = (np.nan_to_num(each.vertices, posinf=0, neginf=0) for each in (painted.mesh, mesh))
    rows, tolerance = np.arange(len(own)), 1e-4 * diagonal(mesh)

    def has_vertices(vertices: Float[np.ndarray, "n 3"]) -> bool:
        return own.shape == vertices.shape and np.allclose(own, vertices, 0, tolerance)

    if not has_vertices(wanted):
        # The program that painted it may have reordered, split or welded the vertices.
        gaps, nearest = KDTree(own).query(wanted, distance_upper_bound=tolerance)
        if np.isfinite(gaps).all():
            rows = nearest
        elif other and has_vertices(other.vertices):
            raise InputError(f"{path}: is the other mesh, not {name}; is --to the wrong way round?")
        elif len(own) != len(wanted):
            raise _miscounted(path, f"{len(own):,} vertices", len(own), mesh, name, other)
    columns = tuple(column[rows] for column in fields.values())
    if painted.colours is None:
        return Values(columns, tuple(fields))
    colours = painted.colours[rows]
    is_segmentation = len(np.unique(colours @ [65536, 256, 1])) <= _PALETTE
    return Values((colours, *columns), (*CHANNELS, *fields), is_shading=not is_segmentation)
