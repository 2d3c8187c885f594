"""Transferring landmarks, labels, values and colours from one mesh of a match to the other."""

import logging
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np
from jaxtyping import Float

from syncdiff_jax.errors import DoubtError, InputError
from syncdiff_jax.geometry.annotated import ANNOTATED_SUFFIXES, save_annotated
from syncdiff_jax.geometry.load import load_mesh_file
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.save import CHANNELS
from syncdiff_jax.io.frames import Space
from syncdiff_jax.io.landmarks.kinds import WRITTEN_SUFFIXES, is_landmark_file, write_landmarks
from syncdiff_jax.io.landmarks.model import Landmarks
from syncdiff_jax.io.landmarks.tabular import are_named_points
from syncdiff_jax.io.meshes.readers import is_mesh_file, read_vertex_fields
from syncdiff_jax.io.ownership import OutputFolder
from syncdiff_jax.io.reading import naming
from syncdiff_jax.io.tables import named_axes
from syncdiff_jax.io.values import Values, read_values, write_values
from syncdiff_jax.scans.results.correspondence import Correspondence, Side, load_correspondence
from syncdiff_jax.scans.results.gaps import diagonal, listed
from syncdiff_jax.scans.results.interpolation import (
    are_labels,
    landmarks_on,
    report_missing,
    transfer_points,
    transfer_values,
)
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
    accept: bool = False,
) -> None:
    """Transfers landmarks, or per-vertex labels, values or colours, across a saved match.

    Args:
        folder: what `match` wrote. The meshes' own files are not needed.
        file: belongs to the mesh that `to` does not name.
        out: its suffix picks the format. Points are in the coordinates of the mesh that `to` names.
            A file there is replaced only if `transfer` wrote it, and it is unchanged since.
        ascii: write a PLY as text, which geomorph needs.
        accept: transfer even across a doubtful match.

    Raises:
        DoubtError: the match is doubtful, as a whole or at a landmark. Nothing is written.
    """
    if to not in ("source", "target"):
        raise InputError(f"to must be 'source' or 'target', not {to!r}")
    folder, file, out = (Path(path).expanduser() for path in (folder, file, out))
    maps = load_correspondence(folder)
    maps = maps if to == "target" else maps.reversed()
    if out.name in OUTPUTS and out.parent.resolve() == folder.resolve():
        raise InputError(f"{out}: is the name of one of the match's own files; choose another --out")
    if out.is_dir() or (out.exists() and file.exists() and out.samefile(file)):
        kind = "a folder" if out.is_dir() else "the file that is transferred"
        raise InputError(f"{out}: is {kind}; give --out the name of a new file")
    start = maps.source
    annotation = read_annotation(file, start.mesh, start.name, space=start.space, other=maps.target.mesh)
    doubt = f"is doubtful, with quality {maps.quality:.2f}" if maps.warning else annotation.doubt(maps)
    if doubt and not (accept or maps.accepted):
        page = next(
            (each for each in (folder / "viewer.html", folder.parent / "index.html") if each.exists()), ""
        )
        raise DoubtError(
            f"{out}: not written, since the match in {folder} {doubt}. "
            f"Check it{page and f' in {page}'}; if it is right, give --accept"
        )
    if doubt:
        _log.warning("the match in %s %s, and is used because you accepted it", folder, doubt)
    with OutputFolder(out.parent, "transfer", [file]).writing(keep_others=True) as scratch:
        annotation.write(maps, scratch / out.name, ascii=ascii)


@dataclass(frozen=True, eq=False)
class Annotation:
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

    def doubt(self, maps: Correspondence) -> str:
        """Names the landmarks that do not come back from a round trip."""
        if isinstance(self.content, Placed) and (astray := transfer_points(self.content, maps).astray).any():
            return f"is doubtful at the landmarks {listed(self.content.labels(astray), most=50)}"
        return ""

    def landmarks_on(self, side: Side, positions: Float[np.ndarray, "p 3"], suffix: str) -> Landmarks:
        """Its landmarks at these positions, as a file with this suffix needs them."""
        assert isinstance(self.content, Placed)
        given = self.content.landmarks
        return landmarks_on(side, given, positions, suffix.lower() == ".vts" or given.vertices is not None)

    def as_saved(self, side: Side, positions: Float[np.ndarray, "p 3"]) -> Float[np.ndarray, "q 3"]:
        """Where these landmarks are when they are read again. A list of indices moves each to a vertex."""
        vertices = self.landmarks_on(side, positions, Path(self.name).suffix).vertices
        return positions if vertices is None else side.mesh.vertices[vertices[vertices >= 0]]

    def write(self, maps: Correspondence, out: Path, *, ascii: bool = False) -> None:
        """Transfers it from the source to the target."""
        suffix = out.suffix.lower()
        if isinstance(self.content, Placed):
            report_missing(self.content, found := transfer_points(self.content, maps), maps.target.name)
            write_landmarks(
                out, self.landmarks_on(maps.target, found.positions, suffix), Path(maps.target.name).stem
            )
            return
        values = replace(transfer_values(self.content, maps.target.landings), absent=maps.target.is_absent)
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


def read_annotation(
    path: Path, mesh: Mesh, name: str, *, space: Space | None = None, other: Mesh | None = None
) -> Annotation:
    """A table with a row for each vertex holds values, unless it names its points. See `place_landmarks`."""
    count = len(mesh.vertices)
    if _is_mesh(path):
        return Annotation(path, _read_annotated(path, mesh, name, other))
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
                return Annotation(path, values)
            if not are_points and _is_per_vertex(values, count, other):
                raise _miscounted(path, f"{len(values):,} rows", len(values), mesh, name, other)
    return Annotation(path, place_landmarks(path, mesh, name, space=space, other=other))


def _is_mesh(path: Path) -> bool:
    return path.suffix.lower() not in (*_TABLES, ".xyz") and is_mesh_file(path)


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
            f"{path}: is a mesh without colours or values on its vertices, so it has nothing to transfer"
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
