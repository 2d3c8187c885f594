"""How well matching holds up when the source of each FAUST test pair is remeshed, or flawed like a scan."""

from collections.abc import Callable

import fast_simplification
import numpy as np
import trimesh
from harness import parser, report
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from syncdiff_jax import Mesh, load_mesh, match
from syncdiff_jax.data.splits import find_split
from syncdiff_jax.geometry.geodesics import geodesic_distances
from syncdiff_jax.geometry.operators import compute_operators
from syncdiff_jax.geometry.topology import mean_normals
from syncdiff_jax.runtime import tune_process

Random = np.random.Generator


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--data", required=True, metavar="FAUST_r")
    flags.add_argument("--weights", help="by default, whatever `match` does without any")
    flags.add_argument("--pairs", type=int, default=5)
    flags.add_argument("--only", nargs="+", choices=SCANS, default=list(SCANS), metavar="SCAN")
    options = flags.parse_args()
    tune_process()
    split = find_split("faust", options.data, "test")
    pairs = np.random.default_rng(0).permutation(np.flatnonzero(split.pairs[:, 0] != split.pairs[:, 1]))
    errors: dict[str, list[float]] = {name: [] for name in ("clean", *options.only)}
    for pair in pairs[: options.pairs]:
        x, y = (load_mesh(split.entries[index].path) for index in split.pairs[pair])
        truth, on_x = split.truth(pair), compute_operators(x, k=8)
        for name in errors:
            rng = np.random.default_rng(pair)
            turn, scan = Rotation.from_quat(rng.normal(size=4)), SCANS[name](y, rng)
            # On a coarser mesh, the way to the nearest vertex counts as error too.
            on_scan = KDTree(scan.vertices).query(y.vertices[truth.y])[1]
            moved = 37 * turn.apply(scan.vertices) + 500
            found = match((moved, scan.faces), x, weights=options.weights).source_to_target
            errors[name].append(100 * float(geodesic_distances(on_x, truth.x, found[on_scan]).mean()))
    figures = {
        "pairs": options.pairs,
        "weights": options.weights,
        "error_x100": {name: float(np.mean(each)) for name, each in errors.items()},
        "each_pair": {name: " ".join(f"{error:.2f}" for error in each) for name, each in errors.items()},
    }
    report(figures, options.json)


def _coarser(mesh: Mesh, squash: float = 1.0) -> Mesh:
    """Quadric simplification, which leaves long thin triangles along the limbs; more so if `squash`ed."""
    scale = np.array([1, squash, 1])
    vertices, faces = fast_simplification.simplify(mesh.vertices * scale, mesh.faces, 0.6)
    return Mesh(vertices / scale, faces)


def _finer(mesh: Mesh) -> Mesh:
    return Mesh(*trimesh.remesh.subdivide(mesh.vertices, mesh.faces))


def _size(mesh: Mesh) -> float:
    return float(np.sqrt(mesh.face_areas().sum()))


def _together(*parts: Mesh) -> Mesh:
    whole = trimesh.util.concatenate([trimesh.Trimesh(p.vertices, p.faces, process=False) for p in parts])
    whole.remove_unreferenced_vertices()
    return Mesh(np.array(whole.vertices), np.array(whole.faces))


def _overlapping(mesh: Mesh, rng: Random) -> Mesh:
    """An upper and a lower scan with their own triangles. They share a fifth of the height, a little off."""
    other = _coarser(_finer(mesh))
    other = Mesh(other.vertices + 0.002 * _size(mesh) * rng.normal(size=3), other.faces)
    low, high = mesh.vertices[:, 1].min() + np.ptp(mesh.vertices[:, 1]) * np.array([0.5, 0.7])
    upper = Mesh(mesh.vertices, mesh.faces[mesh.vertices[mesh.faces[:, 0], 1] > low])
    return _together(upper, Mesh(other.vertices, other.faces[other.vertices[other.faces[:, 0], 1] < high]))


def _inner_shell(mesh: Mesh, _: Random) -> Mesh:
    return _together(
        mesh, Mesh(mesh.vertices - 0.008 * _size(mesh) * mean_normals(mesh), mesh.faces[:, ::-1])
    )


def _cavity(mesh: Mesh, rng: Random) -> Mesh:
    """Nearly the largest ball that fits inside."""
    tried = mesh.vertices - rng.uniform(0, 0.1, (len(mesh.vertices), 1)) * _size(mesh) * mean_normals(mesh)
    depth, nearest = KDTree(mesh.vertices).query(tried)
    depth *= np.vecdot(mesh.vertices[nearest] - tried, mean_normals(mesh)[nearest]) > 0
    ball = trimesh.creation.icosphere(3, 0.9 * depth.max())
    return _together(mesh, Mesh(ball.vertices + tried[depth.argmax()], ball.faces[:, ::-1]))


def _cloud(points: np.ndarray) -> Mesh:
    return Mesh(points, np.empty((0, 3), np.int64))


def _with_outliers(points: np.ndarray, rng: Random) -> Mesh:
    """1% more points, anywhere in a cube half as wide again as the shape is long."""
    reach = 0.75 * np.ptp(points, axis=0).max()
    return _cloud(np.r_[points, points.mean(axis=0) + rng.uniform(-reach, reach, (len(points) // 100, 3))])


def _noisy_samples(mesh: Mesh, rng: Random) -> Mesh:
    """30,000 random points with noise of about 1.5 mm, and outliers."""
    areas = mesh.face_areas()
    corners = mesh.vertices[rng.choice(mesh.faces, 30_000, p=areas / areas.sum())]
    points = np.einsum("pc,pcd->pd", rng.dirichlet(np.ones(3), len(corners)), corners)
    return _with_outliers(points + 0.001 * _size(mesh) * rng.normal(size=points.shape), rng)


SCANS: dict[str, Callable[[Mesh, Random], Mesh]] = {
    "clean": lambda mesh, _: mesh,
    "coarser": lambda mesh, _: _coarser(mesh),
    "finer": lambda mesh, _: _finer(mesh),
    "anisotropic": lambda mesh, _: _coarser(_finer(mesh), squash=0.2),
    "overlapping_pieces": _overlapping,
    "inner_shell": _inner_shell,
    "cavity": _cavity,
    "cloud": lambda mesh, _: _cloud(mesh.vertices),
    "cloud_with_outliers": lambda mesh, rng: _with_outliers(mesh.vertices, rng),
    "noisy_samples": _noisy_samples,
}

if __name__ == "__main__":
    main()
