"""Resident memory over a run of 2,000 steps, with 100 and with 1,000 training meshes and one cache budget."""

import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import psutil
from harness import parser, report, run_child

import syncdiff_jax
from syncdiff_jax.data.figures import make_figure
from syncdiff_jax.runtime import tune_process

_VERTICES, _EIGENPAIRS, _BUDGET_GB, _READINGS = 600, 48, 0.02, 10


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--meshes", type=int, nargs="+", default=[100, 1000])
    flags.add_argument("--steps", type=int, default=2000)
    flags.add_argument("--one", type=Path, metavar="DIR", help="train on this folder in this process")
    options = flags.parse_args()
    if options.one:
        print(*_resident_while_training(options.one, options.steps))
        return
    runs = {}
    with tempfile.TemporaryDirectory() as name:
        for count in options.meshes:
            folder = Path(name, str(count))
            _write_meshes(folder, count)
            command, cache = [__file__, "--one", folder, "--steps"], Path(name, "cache")
            run_child(
                [*command, 1], SYNCDIFF_CACHE=cache
            )  # Fills the caches, so that the runs differ in nothing else.
            output, _, peak = run_child([*command, options.steps], SYNCDIFF_CACHE=cache)
            runs[count] = {"peak_gb": peak, "resident_gb": [float(word) for word in output.split()]}
    report({"steps": options.steps, "budget_gb": _BUDGET_GB, "runs": runs}, options.json)


def _write_meshes(folder: Path, count: int) -> None:
    """A few figures, each stretched in many ways, so that no two meshes share a cache entry."""
    figures = [make_figure(seed, _VERTICES + 20).mesh for seed in range(5)]
    for index in range(count):
        mesh, stretch = figures[index % len(figures)], np.random.default_rng(index).uniform(0.9, 1.1, 3)
        syncdiff_jax.save_mesh(
            folder / f"{index:04}.ply", syncdiff_jax.Mesh(mesh.vertices * stretch, mesh.faces)
        )


def _resident_while_training(folder: Path, steps: int) -> list[float]:
    """The resident size as each checkpoint appears."""
    tune_process()
    changes = {
        "data.root": folder,
        "data.eigenpairs": _EIGENPAIRS,
        "data.memory_gb": _BUDGET_GB,
        "model.width": 32,
        # Registering every mesh before the first step would take most of the time.
        "data.register": False,
        "loss.origin": 0.0,
    }
    changes |= {
        "train.stages": (syncdiff_jax.stage(steps, 128, 16),),
        "train.checkpoint_every": max(steps // _READINGS, 1),
    }
    readings: dict[str, float] = {}

    def watch(checkpoints: Path) -> None:
        while True:
            for path in checkpoints.glob("step_*"):
                readings.setdefault(path.name, psutil.Process().memory_info().rss / 1e9)
            time.sleep(0.02)

    with tempfile.TemporaryDirectory() as workdir:
        threading.Thread(target=watch, args=(Path(workdir, "checkpoints"),), daemon=True).start()
        syncdiff_jax.train(syncdiff_jax.load_config("folder", changes), workdir)
        time.sleep(0.1)
    return [readings[name] for name in sorted(readings)]


if __name__ == "__main__":
    main()
