"""Folders of shapes with ground truth, and the errors of maps and registered meshes on them."""

import zlib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from syncdiff_jax import Mesh, load_mesh
from syncdiff_jax.data.layouts import FOLDERS, load_split
from syncdiff_jax.encoder.host import unit_length
from syncdiff_jax.geometry.geodesics import geodesic_distances
from syncdiff_jax.geometry.surface_points import closest_points
from syncdiff_jax.geometry.topology import faces_per_side, sides

# Of a dense ground truth, a fixed random choice of this many points is scored.
_MOST_POINTS = 400


@dataclass(frozen=True, eq=False)
class Specimen:
    """`truth[j]` is the vertex at the kind's j-th point."""

    path: Path
    mesh: Mesh
    truth: np.ndarray

    @cached_property
    def size(self) -> float:
        return float(np.sqrt(np.nansum(self.mesh.face_areas())))

    def error(self, matches: np.ndarray, points: np.ndarray | slice = slice(None)) -> float:
        """The mean geodesic error × 100 at unit area, of a vertex for each of the kind's `points`."""
        return 100 * float(geodesic_distances(self.mesh, self.truth[points], matches).mean())

    def nearest(self, positions: np.ndarray) -> np.ndarray:
        """The heaviest corner at the surface's closest spot, as in `map.txt`."""
        return closest_points(self.mesh, positions).nearest_vertices


def specimen(kind: Path, name: str) -> Specimen:
    truth, path = np.loadtxt(kind / "corres" / f"{name}.vts", dtype=int) - 1, kind / "off" / f"{name}.off"
    if len(truth) > _MOST_POINTS:
        truth = truth[np.random.default_rng(0).permutation(len(truth))[:_MOST_POINTS]]
    return Specimen(path, load_mesh(path), truth)


def pair_names(kind: Path) -> list[tuple[str, str]]:
    """Source and target, from `pairs.txt`. For a benchmark, its test shapes in a random cycle."""
    if (listed := kind / "pairs.txt").exists():
        return [(line.split()[0], line.split()[1]) for line in listed.read_text().splitlines()]
    layout = next(name for name, folder in FOLDERS.items() if folder == kind.name)
    entries = load_split(layout, kind, "test").entries
    names = np.random.default_rng(0).permutation([entry.path.stem for entry in entries])
    return list(zip(names.tolist(), np.roll(names, 1).tolist(), strict=True))


def is_mirrored(kind: Path, source: str, target: str) -> bool:
    listed = kind / "side.txt"
    side = dict(line.split() for line in listed.read_text().splitlines()) if listed.exists() else {}
    return side.get(source) != side.get(target)


def moved(mesh: Mesh, label: str, rescale: bool = True) -> Mesh:
    """Turned, shifted and scaled at random, in a way that `label` fixes."""
    rng = np.random.default_rng(zlib.crc32(label.encode()))
    centred = mesh.vertices - np.nanmean(mesh.vertices, axis=0)
    turned = centred @ Rotation.random(rng=rng).as_matrix() + rng.normal(size=3) * np.nanstd(centred)
    return Mesh(turned * 10 ** (rescale * rng.uniform(-1, 1)), mesh.faces)


def registered_figures(source: Specimen, target: Specimen, registered: Mesh) -> dict[str, float]:
    """Its error, its mean gap in √area away from the target's boundary, and the share of bad triangles."""
    mesh, spots = target.mesh, closest_points(target.mesh, registered.vertices)
    on_rim = np.zeros(len(mesh.vertices), bool)
    on_rim[sides(mesh.faces)[faces_per_side(mesh.faces) == 1]] = True
    overlaps = spots.blend(on_rim.astype(float)) < 0.999
    gaps = np.linalg.norm(spots.blend(mesh.vertices) - registered.vertices, axis=1)
    theirs = unit_length(mesh.face_normals())[spots.faces[registered.faces]].sum(axis=1)
    flipped = (np.vecdot(registered.face_normals(), theirs) < 0) & overlaps[registered.faces].all(axis=1)
    before, after = source.mesh.face_areas(), registered.face_areas()
    shrunk = after / after.sum() < before / np.nansum(before) / 20
    return {
        "registered_error": target.error(target.nearest(registered.vertices[source.truth])),
        "gap": float(gaps[overlaps].mean() / target.size),
        "bad_triangles": float(np.mean(flipped | shrunk)),
    }
