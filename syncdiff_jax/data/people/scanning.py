"""What a scanner and its software do to a surface. Lengths are shares of the root of the whole area."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float
from scipy import ndimage
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.transform import Rotation
from skimage.measure import marching_cubes

from syncdiff_jax.data.figures.cutting import largest_piece_of, lowest_share, with_caps
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.topology import boundary_sides, edge_lengths, mean_normals

_PIXEL = 0.03


class Scan(NamedTuple):
    """A mesh, and each vertex's position on a template."""

    mesh: Mesh
    origins: Float[np.ndarray, "n 3"]

    def piece(self, kept: Bool[np.ndarray, " n"]) -> "Scan":
        """The largest connected part of what is kept."""
        vertices, faces = self.mesh.vertices, self.mesh.faces
        mesh, used = largest_piece_of(Mesh(vertices, faces[kept[faces].all(axis=1)]))
        return Scan(mesh, self.origins[used])

    def capped(self) -> "Scan":
        boundary = boundary_sides(self.mesh.faces)
        origins = with_caps(Mesh(self.origins, self.mesh.faces), boundary).vertices
        return Scan(with_caps(self.mesh, boundary), origins)


def size_of(mesh: Mesh) -> float:
    return float(np.sqrt(mesh.face_areas().sum()))


def random_points(mesh: Mesh, count: int) -> scipy.sparse.csr_array:
    """The matrix that takes the vertices to points that are spread evenly over the faces."""
    rng, areas = np.random.default_rng(0), mesh.face_areas()
    corners = mesh.faces[rng.choice(len(areas), count, p=areas / areas.sum())]
    entries = rng.dirichlet(np.ones(3), count).ravel(), corners.ravel(), 3 * np.arange(count + 1)
    return scipy.sparse.csr_array(entries, shape=(count, len(mesh.vertices)))


def outer_surface(mesh: Mesh, blend: scipy.sparse.csr_array, step: float, closing: int = 0) -> Mesh:
    """The outside of a closed mesh, from 20 or more `random_points` a voxel. Parts merge where they touch.

    With `closing`, they also merge across gaps of twice so many voxels, as under a skirt.
    """
    # Points on the surface alone would miss some voxels that it grazes, and the outside would leak in.
    depths = step * np.random.default_rng(0).uniform(0, 1.2, (blend.shape[0], 1)).clip(0.3)
    points = blend @ mesh.vertices - depths * (blend @ mean_normals(mesh))
    corner = points.min(axis=0) - (4 + closing) * step
    cells = np.rint((points - corner) / step).astype(int)
    solid = np.zeros(cells.max(axis=0) + 5 + closing, bool)
    solid[tuple(cells.T)] = True
    if closing:
        solid = ndimage.binary_closing(solid, iterations=closing)
    solid = ndimage.label(~solid)[0] != 1
    blurred = ndimage.gaussian_filter(solid.astype(np.float32), 0.8)
    vertices, faces, *_ = marching_cubes(blurred, 0.6, allow_degenerate=False)
    return largest_piece_of(Mesh(corner + step * vertices, faces[:, ::-1].astype(int)))[0]


def cut(scan: Scan, rng: np.random.Generator, share: float) -> Scan:
    """By one plane, which is often level or upright."""
    direction = rng.normal(size=3) + 6 * np.eye(3)[rng.integers(3)] * rng.integers(-1, 2)
    return scan.piece(lowest_share(scan.mesh.vertices @ direction, masses_of(scan.mesh), share))


def with_holes(scan: Scan, rng: np.random.Generator, share: float) -> Scan:
    mesh, edges, masses = scan.mesh, scan.mesh.edges(), masses_of(scan.mesh)
    graph = scipy.sparse.csr_array((edge_lengths(mesh.vertices, edges), tuple(edges.T)), (len(masses),) * 2)
    centres = rng.choice(len(masses), int(np.exp(rng.uniform(1, 3.6))), p=masses / masses.sum())
    return scan.piece(lowest_share(-dijkstra(graph, False, centres, min_only=True), masses, share))


def one_sided(scan: Scan, rng: np.random.Generator) -> Scan:
    """What a depth camera sees, from about the height of the waist."""
    view = Rotation.from_euler("zx", [rng.uniform(0, 360), rng.normal(90, 15)], degrees=True)
    points = view.apply(scan.mesh.vertices) / size_of(scan.mesh)
    pixels = np.unique(np.floor(points[:, :2] / _PIXEL), axis=0, return_inverse=True)[1].ravel()
    front = np.full(len(points), -np.inf)
    np.maximum.at(front, pixels, points[:, 2])
    faces_camera = view.apply(mean_normals(scan.mesh))[:, 2] > rng.uniform(-0.35, 0.1)
    return scan.piece(faces_camera & (points[:, 2] > front[pixels] - 3 * _PIXEL))


def smooth_noise(points: Float[np.ndarray, "n 3"], length: float, rng: np.random.Generator) -> np.ndarray:
    """Of unit variance."""
    waves = np.cos(points @ rng.normal(size=(3, 18)) / length + rng.uniform(0, 2 * np.pi, 18))
    return waves.sum(axis=1) / 3


def masses_of(mesh: Mesh) -> Float[np.ndarray, " n"]:
    return np.bincount(mesh.faces.ravel(), np.repeat(mesh.face_areas() / 3, 3), len(mesh.vertices))
