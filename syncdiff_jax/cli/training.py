"""`syncdiff train`, `evaluate` and `compare`: their flags, and what they print."""

import argparse
from pathlib import Path
from typing import Any

from syncdiff_jax.choices import SETTINGS
from syncdiff_jax.cli.console import WEIGHTS_HELP, AddCommand, say
from syncdiff_jax.runtime import (
    import_event_writer_alone,
    is_lead,
    lasting_imports,
    tune_process,
)

_OVERRIDES = (
    "Any config key can be set as --config.KEY=VALUE, such as --config.data.root=DIR or "
    f"--config.train.steps=300. The named settings are: {', '.join(SETTINGS)}."
)


def add_commands(command: AddCommand) -> None:
    train = command(
        "train", run_train, "Train an encoder, or resume its training; then evaluate it.", _OVERRIDES
    )
    evaluate = command(
        "evaluate", run_evaluate, "Score weights or maps on a data set's test pairs.", _OVERRIDES
    )
    for each, default in ((train, "runs/NAME"), (evaluate, "runs/NAME/evaluation")):
        each.add_argument(
            "--config", required=True, help="a setting's name, a .py file or a run's config.json"
        )
        each.add_argument("--workdir", type=Path, help=f"where the results go (default: {default})")
    scored = evaluate.add_mutually_exclusive_group(required=True)
    scored.add_argument("--weights", help=WEIGHTS_HELP)
    scored.add_argument(
        "--maps",
        metavar="PATTERN",
        help="any method's maps, such as 'maps/{y}-{x}.txt': for each vertex of Y's file, a line with a "
        "vertex of X's, counted from 0 or as eval.map_base says. "
        "{x} and {y} are file names without their suffix",
    )
    evaluate.add_argument(
        "--save-maps", action="store_true", help="write the scored maps to WORKDIR/maps/{y}_{x}.txt"
    )
    compare = command("compare", run_compare, "Set runs side by side, in a paper's tables and figures.")
    compare.add_argument(
        "runs", type=Path, metavar="RUN", nargs="+", help="what train or evaluate wrote; the baseline first"
    )
    compare.add_argument("--out", type=Path, metavar="DIR", required=True, help="where the tables go")


def run_train(arguments: argparse.Namespace) -> None:
    with lasting_imports():
        from syncdiff_jax.experiment import train

    config = _start_run(arguments)
    import_event_writer_alone()
    workdir = arguments.workdir or Path("runs", config.name)
    _print_metrics(train(config, workdir), workdir)


def run_evaluate(arguments: argparse.Namespace) -> None:
    with lasting_imports():
        from syncdiff_jax.experiment import evaluate

    config = _start_run(arguments)
    # Not the run's own folder, whose metrics.json is the record of its training.
    workdir = arguments.workdir or Path("runs", config.name, "evaluation")
    metrics = evaluate(config, arguments.weights, workdir, maps=arguments.maps, save_maps=arguments.save_maps)
    _print_metrics(metrics, workdir)


def run_compare(arguments: argparse.Namespace) -> None:
    from syncdiff_jax.evaluation.comparison import compare
    from syncdiff_jax.evaluation.tables import as_markdown

    print(as_markdown(compare(arguments.runs, arguments.out)))
    say(f"the tables and figures are in {arguments.out}")


def _start_run(arguments: argparse.Namespace) -> Any:
    from syncdiff_jax.training.cluster import join_cluster
    from syncdiff_jax.training.config.loading import load_config

    config = load_config(arguments.config, arguments.overrides)
    tune_process()
    join_cluster()
    return config


def _print_metrics(metrics: dict[str, Any], workdir: Path) -> None:
    from syncdiff_jax.training.additions import method_text

    if not is_lead():
        return
    if "pairs" in metrics:
        print(
            f"geodesic error x100: {metrics['geodesic_error_x100']:.3f} over {metrics['pairs']} pairs, "
            f"AUC {metrics['auc']:.3f}"
        )
    for label in ("distinct", "unrefined", "untrained"):
        value = metrics.get(f"{label}_geodesic_error_x100")
        if value not in (None, metrics.get("geodesic_error_x100")):
            print(f"  {label}: {value:.3f}")
    say(f"method: {method_text(metrics['method'])}")
    if "note" in metrics:
        print(metrics["note"])
    say(f"results are in {workdir}")
