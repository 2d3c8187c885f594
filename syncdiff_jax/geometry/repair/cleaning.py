"""Turning a mesh as people have it into one that a Laplacian can be built on."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.groups import group_rows, without_gaps
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.repair.enclosed import enclosed_pieces
from syncdiff_jax.geometry.repair.outliers import find_outliers
from syncdiff_jax.geometry.repair.overlaps import join_overlaps
from syncdiff_jax.geometry.repair.slivers import remove_slivers
from syncdiff_jax.geometry.repair.weld import weld
from syncdiff_jax.geometry.repair.winding import faces_to_flip
from syncdiff_jax.geometry.topology import face_components, sides

# A component under this share of the largest one's area is stray.
_STRAY_AREA = 0.02
# Beyond this, the squares of areas overflow.
_FARTHEST = 1e60


@dataclass(frozen=True, eq=False)
class Repaired:
    """A clean mesh, in the file's own units and place, and the ways between the two numberings."""

    mesh: Mesh
    to_file: Int[np.ndarray, " clean"]
    """For each clean vertex, a vertex of the file at the same position."""
    from_file: Int[np.ndarray, " file"]
    """For every vertex of the file, its clean vertex, or the nearest one if it was dropped."""
    kept: Bool[np.ndarray, " file"]
    """The file's vertices that lie at their clean one."""
    summary: str
    """One line that says what was repaired, empty if nothing was."""


def repair(mesh: Mesh, name: str) -> Repaired:
    """Welds seams, keeps the outer surface only, joins overlaps, and winds faces outward. Holes stay open."""
    if not np.isfinite(mesh.vertices).all():
        return _repair_finite_part(mesh, name)
    if mesh.is_point_cloud:
        return _repair_cloud(mesh, name)
    vertices = np.clip(mesh.vertices, -_FARTHEST, _FARTHEST)
    given = mesh.faces if mesh.is_cap is None else mesh.faces[~mesh.is_cap]
    faces, welded = weld(vertices, given.astype(np.int64), _rounding(Mesh(vertices, given)))
    redundant = len(given) - len(faces)
    faces, collapsed, slivers = remove_slivers(vertices, faces)
    if len(faces) == 0:
        raise InputError(f"{name}: has no surface: none of its faces has any area")
    merged = collapsed[welded]

    component = face_components(faces)
    stray = _stray_components(Mesh(vertices, faces), component)
    faces = faces[~stray[component]]
    flip = faces_to_flip(Mesh(vertices, faces))
    faces = np.where(flip[:, None], faces[:, ::-1], faces)
    kept, enclosed, joined = (~stray).sum(), 0, 0
    if kept > 1:
        piece = without_gaps(component[~stray[component]])
        inside = enclosed_pieces(Mesh(vertices, faces), piece)
        faces, flip, piece = (array[~inside[piece]] for array in (faces, flip, piece))
        faces, joined = join_overlaps(Mesh(vertices, faces), without_gaps(piece))
        faces = remove_slivers(vertices, faces)[0] if joined else faces
        kept, enclosed = face_components(faces).max() + 1, inside.sum()

    to_file = np.flatnonzero(np.bincount(faces.ravel()))
    renumbered = np.full(len(vertices), -1)
    renumbered[to_file] = np.arange(len(to_file))
    from_file = renumbered[merged]
    if (dropped := from_file < 0).any():
        from_file[dropped] = _nearest(vertices[to_file], vertices[dropped])

    unreferenced = len(vertices) - np.count_nonzero(np.bincount(mesh.faces.ravel()))
    notes = [
        "left open where the edge of its volume cuts it" * (len(given) < len(mesh.faces)),
        _note("merged", (merged != np.arange(len(merged))).sum(), "duplicate vertex", "duplicate vertices"),
        _note("dropped", unreferenced, "unreferenced vertex", "unreferenced vertices"),
        _note("removed", redundant + slivers, "degenerate or repeated face"),
        _note("dropped", stray.sum(), "small stray component"),
        _note("set aside", enclosed, "enclosed component"),
        _note("merged", joined, "overlapping piece"),
        "turned the surface right side out" if flip.all() else _note("flipped", flip.sum(), "face"),
        _note("kept", kept if kept > 1 else 0, "separate component"),
    ]
    clean = Mesh(mesh.vertices[to_file], renumbered[faces])
    return Repaired(clean, to_file, from_file, ~dropped, ", ".join(filter(None, notes)))


def _repair_finite_part(mesh: Mesh, name: str) -> Repaired:
    """A vertex without a place stands with a corner of one of its faces, or else with the one before it."""
    finite = np.isfinite(mesh.vertices).all(axis=1)
    whole = finite[mesh.faces].all(axis=1)
    if not (finite if mesh.is_point_cloud else whole).any():
        what = "point" if mesh.is_point_cloud else "face"
        raise InputError(f"{name}: has no surface: every {what} has a NaN or infinite coordinate")
    stand_in = np.maximum(np.cumsum(finite) - 1, 0)
    ends = sides(mesh.faces[~whole])
    lost, neighbour = ends[~finite[ends[:, 0]] & finite[ends[:, 1]]].T
    stand_in[lost] = stand_in[neighbour]
    part = Mesh(mesh.vertices[finite], stand_in[mesh.faces[whole]])
    repaired = repair(part, name)

    count = (~finite).sum()
    nouns = ("point", "points") if mesh.is_point_cloud else ("vertex", "vertices")
    note = _note("dropped", count, *(f"NaN or infinite {noun}" for noun in nouns))
    note += _note(" and its" if count == 1 else " and their", (~whole).sum(), "face")
    summary = ", ".join(filter(None, [note, repaired.summary]))
    to_file = np.flatnonzero(finite)[repaired.to_file]
    return Repaired(
        repaired.mesh, to_file, repaired.from_file[stand_in], repaired.kept[stand_in] & finite, summary
    )


def _repair_cloud(cloud: Mesh, name: str) -> Repaired:
    to_file, from_file = group_rows(cloud.vertices)
    points = np.clip(cloud.vertices[to_file], -_FARTHEST, _FARTHEST)
    outlier = find_outliers(points)
    directions = np.diff(points[~outlier], axis=0)
    lengths = np.linalg.norm(directions, axis=1, keepdims=True)
    if len(points) < 3 or np.linalg.matrix_rank(directions / np.maximum(lengths, 1e-300), rtol=1e-9) < 2:
        raise InputError(f"{name}: has no surface: it has no faces, and its points lie on one line")
    renumbered = np.cumsum(~outlier) - 1
    if outlier.any():
        renumbered[outlier] = _nearest(points[~outlier], points[outlier])
    notes = [
        _note("merged", len(from_file) - len(to_file), "duplicate point"),
        _note("set aside", outlier.sum(), "outlier"),
    ]
    clean = Mesh(cloud.vertices[to_file[~outlier]], cloud.faces)
    summary = ", ".join(filter(None, notes))
    return Repaired(clean, to_file[~outlier], renumbered[from_file], ~outlier[from_file], summary)


def _rounding(mesh: Mesh) -> Float[np.ndarray, " n"]:
    """How far apart two copies of a vertex may be after a trip through float32 or six printed digits."""
    # The median keeps a few huge stray faces from setting the scale.
    size = np.sqrt(np.median(mesh.face_areas()) * len(mesh.faces))
    return 1e-5 * size + 4 * np.finfo(np.float32).eps * np.abs(mesh.vertices).max(axis=1)


def _stray_components(mesh: Mesh, component: Int[np.ndarray, " f"]) -> Bool[np.ndarray, " components"]:
    areas = np.bincount(component, mesh.face_areas())
    # A figure on a huge floor of two triangles is not the stray one.
    return (areas < _STRAY_AREA * areas.max()) & (np.bincount(component) <= len(component) / 2)


def _nearest(points: Float[np.ndarray, "n 3"], queries: Float[np.ndarray, "q 3"]) -> Int[np.ndarray, " q"]:
    from scipy.spatial import KDTree

    # From very far away all distances round to the same number, so come closer along the same line.
    centre, reach = points.mean(axis=0), 1e6 * np.ptp(points, axis=0).max()
    offsets = queries - centre
    offsets *= reach / np.maximum(np.linalg.norm(offsets, axis=1, keepdims=True), reach)
    return KDTree(points - centre).query(offsets)[1]


def _note(verb: str, count: int | np.integer, one: str, many: str | None = None) -> str:
    return f"{verb} {count:,} {one if count == 1 else many or one + 's'}" if count else ""
