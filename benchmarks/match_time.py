"""Time and peak memory of `syncdiff match` with empty caches, on two given meshes or on large figures."""

import tempfile
from pathlib import Path

import numpy as np
from harness import parser, report, run_child

from syncdiff_jax import save_mesh
from syncdiff_jax.figures import make_figure


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("meshes", nargs="*", type=Path, metavar="MESH")
    flags.add_argument("--vertices", type=int, default=200_000, help="of the figures, if no meshes are given")
    options = flags.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        figures = [] if options.meshes else [make_figure(seed, options.vertices) for seed in (0, 1)]
        paths = options.meshes or [folder / "source.ply", folder / "target.ply"]
        for path, figure in zip(paths, figures, strict=False):
            save_mesh(path, figure.mesh)
        command = ["-m", "syncdiff_jax", "match", *paths, "--out", folder / "out"]
        _, seconds, peak = run_child(command, SYNCDIFF_CACHE=folder / "cache")
        with np.load(folder / "out" / "match.npz") as found:
            matches, quality, reverse = (
                found["source_to_target"],
                float(found["quality"]),
                found["target_to_source"],
            )
    result = {
        "vertices": [len(matches), len(reverse)],
        "seconds": seconds,
        "peak_gb": peak,
        "quality": quality,
    }
    if figures:
        (source, target), points = figures, figures[1].mesh.vertices
        gaps = np.linalg.norm(
            points[matches[source.template_to_vertex]] - points[target.template_to_vertex], axis=1
        )
        result["euclidean_error_x100"] = float(100 * gaps.mean() / np.sqrt(target.mesh.face_areas().sum()))
    report(result, options.json)


if __name__ == "__main__":
    main()
