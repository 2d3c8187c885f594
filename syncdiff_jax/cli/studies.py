"""`syncdiff register` and `syncdiff project`: their flags, and what they print."""

import argparse
import logging
from collections.abc import Callable
from pathlib import Path

from syncdiff_jax.choices import MIRRORS
from syncdiff_jax.cli.console import LABEL_HELP, AddCommand, say
from syncdiff_jax.errors import InputError
from syncdiff_jax.runtime import (
    keep_freed_memory,
)

_log = logging.getLogger(__name__)


def add_commands(command: AddCommand) -> None:
    add = command("register", run_register, "Put one template on every mesh of a folder.").add_argument
    add("folder", type=Path, metavar="FOLDER", help="meshes of one kind")
    add("--out", type=Path, metavar="DIR", required=True, help="run the same command again to resume")
    add("--template", type=Path, metavar="MESH", help="(default: a central mesh of FOLDER)")
    add(
        "--carry",
        type=Path,
        nargs="+",
        action="extend",
        default=[],
        metavar="FILE",
        help="the template's landmarks, labels, values or colours",
    )
    add(
        "--mirror",
        choices=MIRRORS[:2],
        default="auto",
        help="reflect the template where that is clearly right",
    )
    add("--keep-size", action="store_true", help="leave size in the shape model")
    _add_shared(add)

    add = command(
        "project", run_project, "Fit a study's shape model to new or broken specimens."
    ).add_argument
    add("atlas", type=Path, metavar="ATLAS", help="what register wrote")
    add("meshes", type=Path, metavar="MESH", nargs="+", help="each gets a subfolder of DIR")
    add("--out", type=Path, metavar="DIR", required=True, help="where NAME/completed.ply goes")
    add(
        "--mirror",
        choices=MIRRORS,
        default="auto",
        help="reflect the model (default: auto, on clear evidence)",
    )
    _add_shared(add)


def _add_shared(add: Callable[..., object]) -> None:
    add("--label", help=LABEL_HELP)
    add("--ascii", action="store_true", help="write each .ply as text, which geomorph needs")


def run_register(arguments: argparse.Namespace) -> None:
    from syncdiff_jax.scans.study.register import register

    keep_freed_memory()
    options = {
        name: getattr(arguments, name)
        for name in ("out", "template", "carry", "mirror", "keep_size", "label", "ascii")
    }
    result = register(arguments.folder, **options)
    for name, warning in result.warnings.items():
        _log.warning("%s: %s", name, warning)
    if result.excluded:
        say(f"excluded: {', '.join(result.excluded)}")
    if left_out := [name for name in result.names if name not in result.modelled]:
        say(f"left out of the mean and the model: {', '.join(left_out)}")
    say(f"put {result.template.name} on {len(result.names)} meshes; open {arguments.out / 'index.html'}")
    if result.failed:
        causes = "".join(f"\n  {cause}" for cause in result.failed.values())
        raise InputError(f"{len(result.failed)} of the files could not be registered:{causes}")


def run_project(arguments: argparse.Namespace) -> None:
    from syncdiff_jax.scans.study.projection import project

    keep_freed_memory()
    options = {name: getattr(arguments, name) for name in ("out", "mirror", "label", "ascii")}
    for name, found in project(arguments.atlas, arguments.meshes, **options).items():
        if found.warning:
            _log.warning("%s: %s", name, found.warning)
        written = arguments.out / name / "completed.ply"
        say(f"{name}: quality {found.quality:.2f} of 1, {found.missing:.0%} from the model; wrote {written}")
