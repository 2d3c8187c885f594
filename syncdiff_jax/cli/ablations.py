"""The paper's ablations and its sweep over T: the same config and budget, with one switch changed."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from syncdiff_jax.cli.arguments import split_overrides
from syncdiff_jax.cli.run import run_as_command
from syncdiff_jax.experiment import evaluate, train
from syncdiff_jax.io.files import write_text
from syncdiff_jax.io.migrations import unrecorded_ablations
from syncdiff_jax.io.ownership import OutputFolder
from syncdiff_jax.io.sheets import markdown_table, markdown_text
from syncdiff_jax.runtime import is_lead, tune_process
from syncdiff_jax.training.cluster import join_cluster
from syncdiff_jax.training.config.loading import load_config

_TABLE = "ablations.md"
_HEADER = ("Loss", "Error ×100", "Dirichlet energy", "Pairs", "The paper, on TOPKIDS")
# Each row has one regulariser, also in adaptation. Otherwise (a) would adapt as (e) does.
_ALONE = {"eval.adapt_dirichlet": 0.0}
_WITHOUT = {"loss.diffusion": 0.0}
# By name: what is changed, the switches, and the paper's error on TOPKIDS.
ABLATIONS: dict[str, tuple[str, dict[str, Any], float]] = {
    "full": ("L_diff", {}, 5.4),
    "a": ("(a) no L_diff", _WITHOUT, 9.2),
    "b": ("(b) one fixed time", {"loss.variant": "fixed_time"}, 7.8),
    "c": ("(c) eigenfunctions for F", {"loss.variant": "eigenfunctions"}, 10.7),
    "d": ("(d) heat-kernel loss", {"loss.variant": "heat_kernel"}, 8.9),
    "e": ("(e) Dirichlet energy", _WITHOUT | {"loss.dirichlet": 5.0, "eval.adapt_dirichlet": 5.0}, 9.5),
    "f": ("(f) cycle consistency", {"loss.variant": "cycle"}, 9.8),
}
ABLATIONS |= {
    f"T{time:g}": (f"T = {time:g}", {"loss.max_time": time}, paper)
    for time, paper in ((1.0, 23.7), (1e-1, 10.5), (5e-3, 6.9), (1e-3, 8.5), (1e-4, 10.3))
}


def main(argv: Sequence[str] | None = None) -> int:
    return run_as_command(lambda: _run(sys.argv[1:] if argv is None else argv))


def _run(argv: Sequence[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="--config.KEY=VALUE applies to every run.")
    parser.add_argument(
        "--config", default="topkids", help="a setting's name or a file (default: %(default)s)"
    )
    parser.add_argument(
        "--weights", help="do not train: adapt these weights to each test pair with each loss"
    )
    parser.add_argument("--only", nargs="+", choices=ABLATIONS, default=list(ABLATIONS))
    parser.add_argument("--workdir", type=Path, default=Path("runs/ablations"), help="(default: %(default)s)")
    rest, overrides = split_overrides(argv)
    options = parser.parse_args(rest)
    base = load_config(options.config, overrides)
    if options.weights and not base.eval.adapt_steps:
        parser.error("with --weights the losses act only in adaptation, so set --config.eval.adapt_steps")
    folder = OutputFolder(
        options.workdir, "ablations", unrecorded=unrecorded_ablations(options.workdir), flag="--workdir"
    )
    tune_process()
    join_cluster()
    if is_lead():
        folder.check([_TABLE])
    rows = []
    for name in options.only:
        label, switches, paper = ABLATIONS[name]
        config, workdir = load_config(options.config, _ALONE | overrides | switches), options.workdir / name
        metrics = evaluate(config, options.weights, workdir) if options.weights else train(config, workdir)
        figures = [
            f"{metrics[key]:.2f}" if key in metrics else ""
            for key in ("geodesic_error_x100", "dirichlet_energy")
        ]
        rows.append([markdown_text(label), *figures, str(metrics.get("pairs", 0)), str(paper)])
        if is_lead():
            with folder.writing() as scratch:
                write_text(scratch / _TABLE, markdown_table(_HEADER, rows))
    if is_lead():
        print(markdown_table(_HEADER, rows))
