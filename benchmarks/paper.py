"""The results on the paper's benchmarks: runs them, records a row for each run, and prints the tables.

Without --run or --curve, it prints the manual's tables from `records/paper.csv`.
"""

import argparse
import csv
import json
import subprocess
import sys
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

from syncdiff_jax.io.sheets import markdown_table, save_csv

RECORD = Path(__file__).parent / "records" / "paper.csv"
_FIGURES = ("geodesic_error_x100", "auc", "steps")
_WITHOUT = "--config.loss.diffusion=0"
_AS_SMAL = " ".join(
    f"--config.eval.{each}"
    for each in ("conversion=nearest", "pck_max=0.2", "adapt_steps=15", "adapt_samples=768")
)


class Benchmark(NamedTuple):
    """The paper's error and URSSM's are as printed in the paper. `control` is the recipe without L_diff."""

    title: str
    paper: float
    urssm: float
    recipe: str
    control: str = ""


def _control(train: str, test: str, ignored_energies: int = 0) -> str:
    """SCAPE's recipe, since the others for a CPU hardly learn without L_diff."""
    sets = f"--config.data.train={train} --config.data.test={test}"
    return f"scape_quick {sets} --config.train.ignored_energies={ignored_energies} {_WITHOUT}"


BENCHMARKS = {
    "faust": Benchmark("FAUST", 1.5, 1.6, "faust_quick", _control("faust", "faust")),
    "scape": Benchmark("SCAPE", 1.8, 1.9, "scape_quick"),
    "topkids": Benchmark("TOPKIDS", 5.4, 9.2, "topkids_cpu", "topkids_cpu_control"),
    "shrec19": Benchmark("SHREC'19", 3.4, 4.6, "shrec19_cpu", _control("faust+scape+scape", "shrec19", 64)),
    "smal": Benchmark("SMAL by species", 3.6, 3.9, "smal_cpu", f"{_control('smal', 'smal', 96)} {_AS_SMAL}"),
    "cuts": Benchmark("SHREC'16 CUTS", 2.9, 3.2, "cuts_cpu"),
    "holes": Benchmark("SHREC'16 HOLES", 8.1, 8.2, "holes_cpu"),
}
_HYBRID, _AS_IS = "train --config topkids_hybrid", "--config.eval.adapt_steps=0"
_UNREGISTERED, _REGISTERED = "--config.eval.register=none", "--config.eval.register=coarse"
# Each one's test set and command.
EXTENDED = {
    "topkids_hybrid": ("TOPKIDS", _HYBRID),
    "topkids_hybrid_without": ("TOPKIDS", f"{_HYBRID} {_WITHOUT}"),
    "topkids_hybrid_wks": ("TOPKIDS", f"{_HYBRID} --config.model.inputs=wks"),
    "smal_hybrid": ("SMAL by species", f"{_HYBRID} --config.data.train=smal --config.data.test=smal"),
    "people_faust": ("FAUST", "evaluate --config faust --weights people"),
    "people_scape": ("SCAPE", "evaluate --config scape --weights people"),
    "people_shrec19": ("SHREC'19", f"evaluate --config shrec19 {_AS_IS} --weights people"),
    "people_topkids": ("TOPKIDS", f"evaluate --config topkids {_AS_IS} --weights people"),
    "people_topkids_registered": (
        "TOPKIDS",
        f"evaluate --config topkids {_AS_IS} {_REGISTERED} --weights people",
    ),
    "humans_faust": ("FAUST", "evaluate --config faust --weights humans"),
    "humans_scape": ("SCAPE", "evaluate --config scape --weights humans"),
    "topkids_shipped": ("TOPKIDS", f"evaluate --config topkids_quick {_UNREGISTERED} --weights topkids"),
    "smal_shipped": (
        "SMAL by species",
        f"evaluate --config smal_quick {_UNREGISTERED} --weights smal_species",
    ),
}
COMMANDS = {
    **{name: f"train --config {each.recipe}" for name, each in BENCHMARKS.items()},
    **{
        f"{name}_without": f"train --config {each.control or f'{each.recipe} {_WITHOUT}'}"
        for name, each in BENCHMARKS.items()
    },
    **{name: command for name, (_, command) in EXTENDED.items()},
}


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--run", nargs="+", default=[], choices=COMMANDS, metavar="NAME", help="%(choices)s")
    flags.add_argument("--seeds", nargs="+", type=int, default=[0])
    flags.add_argument("--data", default="data", metavar="DIR", help="holds FAUST_r, SCAPE_r and the others")
    flags.add_argument(
        "--runs", type=Path, default=Path("runs"), metavar="DIR", help="finished ones are kept"
    )
    flags.add_argument("--curve", type=Path, metavar="URSSM", help="compare 100 steps with this checkout's")
    flags.add_argument("--vertices", type=int, default=12_000, help="the most in a mesh, for --curve")
    options = flags.parse_args()
    if options.curve:
        _print_curves(options.data, options.curve, options.vertices)
        return
    for name in options.run:
        for seed in options.seeds:
            _record(name, seed, _run(name, seed, options.data, options.runs / f"{name}_{seed}"))
    print(*tables(), sep="\n")


def tables() -> tuple[str, str]:
    """That of the paper's method, and that of our extensions."""
    records = _records()

    def errors(name: str) -> str:
        values = [float(row[_FIGURES[0]]) for row in records if row["name"] == name]
        each = f" ({', '.join(f'{value:.2f}' for value in values)})" * (len(values) > 1)
        return f"{np.mean(values):.2f}{each}" if values else "not run"

    steps = defaultdict(str, {row["name"]: f"{int(row['steps']):,}" for row in records if row["steps"]})
    rows = [
        [
            b.title,
            str(b.paper),
            errors(name),
            str(b.urssm),
            errors(f"{name}_without"),
            steps[name],
            f"`{b.recipe}`",
        ]
        for name, b in BENCHMARKS.items()
    ]
    header = (
        "Benchmark",
        "The paper",
        "Ours",
        "The paper without L_diff",
        "Ours without L_diff",
        "Steps",
        "Recipe",
    )
    extended = [[each[0], errors(name), f"`syncdiff {COMMANDS[name]}`"] for name, each in EXTENDED.items()]
    return markdown_table(header, rows), markdown_table(("Benchmark", "Error", "Command"), extended)


def _run(name: str, seed: int, data: str, workdir: Path) -> dict:
    if not (workdir / "metrics.json").exists():
        words = *COMMANDS[name].split(), f"--config.seed={seed}", f"--config.data.root={data}"
        subprocess.run([sys.executable, "-m", "syncdiff_jax", *words, f"--workdir={workdir}"], check=True)
    return json.loads((workdir / "metrics.json").read_text())


def _records() -> list[dict[str, str]]:
    return list(csv.DictReader(RECORD.read_text().splitlines())) if RECORD.exists() else []


def _record(name: str, seed: int, metrics: dict) -> None:
    rows = {(row["name"], int(row["seed"])): [row[key] for key in _FIGURES] for row in _records()}
    rows[name, seed] = [metrics.get(key, "") for key in _FIGURES]
    save_csv(RECORD, ["name", "seed", *_FIGURES], [[*key, *rows[key]] for key in sorted(rows)])


def _print_curves(data: str, checkout: Path, vertices: int) -> None:
    from baselines.loss_curve import loss_curves

    curves = np.array(loss_curves(data, checkout, vertices))
    rows = [[str(i + 1), *(f"{loss:.2f}" for loss in curves[:, i])] for i in (0, 1, 2, 9, 24, 49, 74, 99)]
    names = "Our loss", "URSSM's loss", "Ours from nudged weights"
    print(markdown_table(("Step", *names), rows))
    for name, apart in zip(names[1:], np.abs(curves[1:] / curves[0] - 1), strict=True):
        print(f"{name} differs from ours by {apart.mean():.2%} in the mean, and at most {apart.max():.2%}.")


if __name__ == "__main__":
    main()
