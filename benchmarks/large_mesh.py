"""How the time and memory of `syncdiff match` grow with the source, from 200,000 vertices to 2 million."""

import os
import tempfile
from pathlib import Path

import numpy as np
from harness import parser, report, run_child

from syncdiff_jax import save_mesh
from syncdiff_jax.data.figures import make_figure
from syncdiff_jax.geometry.resample.remesh import subdivide


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--vertices", type=int, nargs=2, default=[200_000, 2_000_000], metavar="N")
    flags.add_argument("--weights", help="by default, whatever `match` does without any")
    options = flags.parse_args()
    runs = []
    with tempfile.TemporaryDirectory() as name:
        source, target, out = (Path(name, part) for part in ("source.ply", "target.ply", "out"))
        save_mesh(target, make_figure(1, 5000).mesh)
        mesh = make_figure(0, 8000).mesh
        command = ["-m", "syncdiff_jax", "match", source, target, "--out", out]
        command += ["--weights", options.weights] if options.weights else []
        for count in sorted(options.vertices):
            while len(mesh.vertices) < count:
                mesh = subdivide(mesh, count - len(mesh.vertices))
            save_mesh(source, mesh)
            before = _cpu_seconds_of_children()
            _, seconds, peak = run_child(command, SYNCDIFF_CACHE=Path(name, f"cache{count}"))
            run = {"seconds": seconds, "cpu_seconds": _cpu_seconds_of_children() - before, "peak_gb": peak}
            with np.load(out / "match.npz") as found:
                runs.append({"vertices": len(mesh.vertices), **run, "quality": float(found["quality"])})
    ratios = {f"{kind}_ratio": runs[1][kind] / runs[0][kind] for kind in ("seconds", "cpu_seconds")}
    report({"runs": runs, **ratios}, options.json)


def _cpu_seconds_of_children() -> float:
    return os.times().children_user + os.times().children_system


if __name__ == "__main__":
    main()
