"""Folders of shapes with ground truth, and the errors of maps on them."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from syncdiff_jax import Mesh, load_mesh
from syncdiff_jax.geometry.geodesics import geodesic_distances
from syncdiff_jax.geometry.surface_points import closest_points

# Of a dense ground truth, a fixed random choice of this many points is scored.
_MOST_POINTS = 400

Row = dict[str, float]
# Its name, and the work that gives its figures.
Run = tuple[str, Callable[[], Row]]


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
    """Source and target, from `pairs.txt`."""
    return [(line.split()[0], line.split()[1]) for line in (kind / "pairs.txt").read_text().splitlines()]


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
