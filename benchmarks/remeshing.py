"""How well weights hold up when the source of each test pair is meshed or placed differently."""

from collections.abc import Callable

import fast_simplification
import numpy as np
import trimesh
from harness import parser, report
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from syncdiff_jax import Mesh, load_mesh, match
from syncdiff_jax.data.splits import find_split
from syncdiff_jax.geometry import compute_operators, geodesic_distances
from syncdiff_jax.runtime import tune_process


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--data", required=True, metavar="FAUST_r")
    flags.add_argument("--weights", default="humans")
    flags.add_argument("--pairs", type=int, default=5)
    options = flags.parse_args()
    tune_process()
    split, rng = find_split("faust", options.data, "test"), np.random.default_rng(0)
    errors: dict[str, list[float]] = {name: [] for name in _REMESHINGS}
    for pair in rng.permutation(np.flatnonzero(split.pairs[:, 0] != split.pairs[:, 1]))[: options.pairs]:
        (x, y), truth = (
            (load_mesh(split.entries[index].path) for index in split.pairs[pair]),
            split.truth(pair),
        )
        for name, remesh in _REMESHINGS.items():
            changed = remesh(y)
            # On a coarser mesh, the way to the nearest vertex counts as error too.
            on_changed = KDTree(changed.vertices).query(y.vertices[truth.y])[1]
            moved = 37 * Rotation.random(rng=rng).apply(changed.vertices) + 500
            found = match((moved, changed.faces), x, weights=options.weights).source_to_target
            errors[name].append(
                100 * geodesic_distances(compute_operators(x, k=8), truth.x, found[on_changed]).mean()
            )
    report(
        {"pairs": options.pairs, "error_x100": {name: float(np.mean(e)) for name, e in errors.items()}},
        options.json,
    )


def _coarser(mesh: Mesh, squash: float = 1.0) -> Mesh:
    """Quadric simplification, which leaves long thin triangles along the limbs; more so if `squash`ed."""
    scale = np.array([1, squash, 1])
    vertices, faces = fast_simplification.simplify(mesh.vertices * scale, mesh.faces, 0.6)
    return Mesh(vertices / scale, faces)


def _finer(mesh: Mesh) -> Mesh:
    return Mesh(*trimesh.remesh.subdivide(mesh.vertices, mesh.faces))


_REMESHINGS: dict[str, Callable[[Mesh], Mesh]] = {
    "the same triangles": lambda mesh: mesh,
    "40% of the vertices": _coarser,
    "four times the vertices": _finer,
    "anisotropic triangles": lambda mesh: _coarser(_finer(mesh), squash=0.2),
    "a point cloud": lambda mesh: Mesh(mesh.vertices, mesh.faces[:0]),
}

if __name__ == "__main__":
    main()
