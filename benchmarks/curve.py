"""FAUST's test error at each checkpoint of the paper's recipe and of the quick one. A second run resumes."""

import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

from harness import parser, report
from matplotlib.figure import Figure

from syncdiff_jax import Weights, evaluate, get_setting
from syncdiff_jax.training.checkpoints import read_checkpoint


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--data", required=True, metavar="DIR", help="FAUST_r")
    flags.add_argument("--steps", type=int, default=6000, help="of the paper's recipe")
    flags.add_argument(
        "--runs", type=Path, default=Path("runs/curve"), metavar="DIR", help="for the workdirs"
    )
    flags.add_argument("--picture", type=Path, metavar="FILE", help="plot the errors against time here")
    flags.add_argument("--only", choices=("faust", "faust_quick"), help="the other keeps its record")
    options = flags.parse_args()
    curves = json.loads(options.json.read_text())["curves"] if options.only and options.json else {}
    runs = {"faust": (1000, [f"--config.train.steps={options.steps}"]), "faust_quick": (200, [])}
    for name in [options.only] if options.only else runs:
        every, changes = runs[name]
        changes += [f"--config.train.checkpoint_every={every}", f"--config.data.root={options.data}"]
        *earlier, last = _train(name, changes, options.runs)
        # A stop leaves a checkpoint too.
        regular = [path for path in earlier if int(path.name.removeprefix("step_")) % every == 0]
        curves[name] = [_point(path, name, options.data) for path in (*regular, last)]
    report({"curves": curves}, options.json)
    if options.picture:
        _plot(curves, options.picture)


def _train(name: str, changes: list[str], runs: Path) -> list[Path]:
    """Every checkpoint of a run. It keeps only its last three, so they are copied as they appear."""
    workdir, kept = runs / name, runs / f"{name}_checkpoints"
    command = [sys.executable, "-m", "syncdiff_jax", "train", f"--config={name}", f"--workdir={workdir}"]
    with subprocess.Popen([*command, *changes]) as training:
        status = None
        while status is None:
            time.sleep(2)
            status = training.poll()
            for path in workdir.glob("checkpoints/step_*"):
                if not (kept / path.name).exists():
                    shutil.copytree(path, kept / "partial", dirs_exist_ok=True).rename(kept / path.name)
    if status:
        sys.exit(status)
    return sorted(kept.glob("step_*"))


def _point(path: Path, name: str, data: str) -> dict[str, float]:
    checkpoint, scored = read_checkpoint(path), path / "metrics.json"
    if not scored.exists():
        config = get_setting(name)
        config.data.root = data
        evaluate(config, Weights(checkpoint.architecture, checkpoint.state.params), path)
    error = json.loads(scored.read_text())["geodesic_error_x100"]
    return {"step": checkpoint.step, "train_seconds": checkpoint.train_seconds, "error": error}


def _plot(curves: dict[str, list[dict[str, float]]], path: Path) -> None:
    figure = Figure(figsize=(7, 3.6), dpi=100, layout="constrained")
    axes = figure.subplots()
    for name, points in curves.items():
        minutes, errors = [each["train_seconds"] / 60 for each in points], [each["error"] for each in points]
        axes.loglog(
            minutes, errors, "o-", label=f"{name}: {errors[-1]:.2f} after {points[-1]['step']:,} steps"
        )
    axes.set(xlabel="minutes of training", ylabel="geodesic error × 100")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter("{x:g}")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.savefig(path)


if __name__ == "__main__":
    main()
