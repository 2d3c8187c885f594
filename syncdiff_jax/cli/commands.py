"""What each command does, and what it prints. Each imports only what it needs."""

import argparse
import logging
from dataclasses import fields
from pathlib import Path
from typing import Any

from syncdiff_jax.errors import InputError
from syncdiff_jax.runtime import (
    import_event_writer_alone,
    is_lead,
    keep_freed_memory,
    lasting_imports,
    tune_process,
)

_log = logging.getLogger(__name__)


def run_train(arguments: argparse.Namespace) -> None:
    with lasting_imports():
        from syncdiff_jax.experiments import train

    config = _start_run(arguments)
    import_event_writer_alone()
    workdir = arguments.workdir or Path("runs", config.name)
    _print_metrics(train(config, workdir), workdir)


def run_evaluate(arguments: argparse.Namespace) -> None:
    with lasting_imports():
        from syncdiff_jax.experiments import evaluate

    config = _start_run(arguments)
    # Not the run's own folder, whose metrics.json is the record of its training.
    workdir = arguments.workdir or Path("runs", config.name, "evaluation")
    _print_metrics(evaluate(config, arguments.weights, workdir), workdir)


def run_match(arguments: argparse.Namespace) -> None:
    with lasting_imports():
        from syncdiff_jax.matching.options import Options
        from syncdiff_jax.matching.outputs import check_output_folder
        from syncdiff_jax.matching.pipeline import match_each

    options = Options(**{field.name: getattr(arguments, field.name) for field in fields(Options)})
    (tune_process if options.fit or options.adapt else keep_freed_memory)()
    folders = _output_folders(arguments.out, arguments.targets)
    for folder in folders:
        check_output_folder(folder)
    results = match_each(arguments.source, arguments.targets, options, arguments.landmarks)
    for target, folder, result in zip(arguments.targets, folders, results, strict=True):
        result.save(folder, mat=arguments.mat)
        _say(f"{arguments.source.name} -> {target.name}: quality {result.quality:.2f} of 1")
        _say(f"found by {result.method}{'; the source is mirrored' if result.mirrored else ''}")
        if result.warning:
            _log.warning("%s", result.warning)
        _say(f"wrote {folder / 'map.txt'}; open {folder / 'viewer.html'} to see it")


def run_transfer(arguments: argparse.Namespace) -> None:
    from syncdiff_jax.matching.transfer import transfer

    transfer(arguments.folder, arguments.file, to=arguments.to, out=arguments.out)
    _say(f"wrote {arguments.out}")


def run_register(arguments: argparse.Namespace) -> None:
    from syncdiff_jax.matching.register import register

    keep_freed_memory()
    options = {name: getattr(arguments, name) for name in ("out", "template", "carry", "mirror")}
    result = register(arguments.folder, **options)
    for name, warning in result.warnings.items():
        _log.warning("%s: %s", name, warning)
    _say(f"put {result.template.name} on {len(result.names)} meshes; open {arguments.out / 'index.html'}")
    if result.failed:
        causes = "".join(f"\n  {cause}" for cause in result.failed.values())
        raise InputError(f"{len(result.failed)} of the files could not be registered:{causes}")


def _start_run(arguments: argparse.Namespace) -> Any:
    from syncdiff_jax.cluster import join_cluster
    from syncdiff_jax.config.loading import load_config

    config = load_config(arguments.config, arguments.overrides)
    tune_process()
    join_cluster()
    return config


def _say(text: str) -> None:
    from syncdiff_jax.report.text import printable

    print(printable(text), flush=True)


def _output_folders(out: Path, targets: list[Path]) -> list[Path]:
    """Named after the targets, and numbered where their names would clash."""
    if len(targets) == 1:
        return [out]
    names = [target.stem.strip(".") or "target" for target in targets]
    if len({name.casefold() for name in names}) < len(names):
        names = [f"{number}_{name}" for number, name in enumerate(names, 1)]
    return [out / name for name in names]


def _print_metrics(metrics: dict[str, Any], workdir: Path) -> None:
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
    if "note" in metrics:
        print(metrics["note"])
    _say(f"results are in {workdir}")
