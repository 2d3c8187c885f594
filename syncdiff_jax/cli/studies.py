"""`syncdiff register` and `syncdiff project`: their flags, and what they print."""

import argparse
import logging
from collections.abc import Callable
from pathlib import Path

from syncdiff_jax.choices import MIRRORS
from syncdiff_jax.cli.console import ACCEPT_HELP, LABEL_HELP, AddCommand, say
from syncdiff_jax.errors import DoubtError, InputError
from syncdiff_jax.runtime import keep_freed_memory

_log = logging.getLogger(__name__)


def add_commands(command: AddCommand) -> None:
    add = command(
        "register",
        run_register,
        "Register one template to every mesh of a folder.",
        "A flag that is left out keeps the value that it had in the last run with this DIR.",
    ).add_argument
    add("folder", type=Path, metavar="FOLDER", help="meshes of one kind")
    add("--out", type=Path, metavar="DIR", required=True, help="run the same command again to resume")
    add("--template", type=Path, metavar="MESH", help="(default: a central mesh of FOLDER)")
    add(
        "--carry",
        type=Path,
        nargs="*",
        action="extend",
        metavar="FILE",
        help="the template's landmarks, labels, values or colours, to be transferred",
    )
    add(
        "--mirror",
        choices=MIRRORS[:2],
        help="reflect the template where that is clearly right (default: auto)",
    )
    add("--keep-size", action=argparse.BooleanOptionalAction, help="leave size in the shape model")
    _add_shared(add, argparse.BooleanOptionalAction)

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
    add("--accept", action="store_true", help=ACCEPT_HELP)
    _add_shared(add, "store_true")


def _add_shared(add: Callable[..., object], switch: object) -> None:
    add("--label", help=LABEL_HELP)
    add("--ascii", action=switch, help="write each .ply as text, which geomorph needs")


def run_register(arguments: argparse.Namespace) -> None:
    from syncdiff_jax.scans.study.register import register

    keep_freed_memory()
    options = {
        name: getattr(arguments, name)
        for name in ("out", "template", "carry", "mirror", "keep_size", "label", "ascii")
    }
    result = register(arguments.folder, **options)
    out = arguments.out
    for name, warning in result.warnings.items():
        _log.warning("%s: %s", name, warning)
    if result.excluded:
        say(f"excluded: {', '.join(result.excluded)}")
    if broken := [name for name in result.names if name not in result.modelled]:
        say(f"broken, and so not in the mean and the model: {', '.join(broken)}")
    if result.validation is not None:
        say(f"the mean leave-one-out error is {result.validation:.3g}; see {out / 'validation.csv'}")
    say(
        f"registered {result.template.name} to {len(result.names)} accepted meshes; open {out / 'index.html'}"
    )
    doubt = (
        f"no table has the doubtful registration of {', '.join(result.withheld)}. "
        + f"The landmarks that you placed on {', '.join(result.corrected)} are used. "
        * bool(result.corrected)
        + f"Check each in {out / 'index.html'}. Then put its name in accept.txt or exclude.txt, its side in "
        f"sides.txt, or three or more landmarks in NAME/guide.csv, all in {out}, and run again"
    )
    if result.failed:
        if result.withheld:
            _log.warning("%s", doubt)
        causes = "".join(f"\n  {cause}" for cause in result.failed.values())
        raise InputError(f"{len(result.failed)} of the files could not be registered:{causes}")
    if result.withheld:
        raise DoubtError(doubt)


def run_project(arguments: argparse.Namespace) -> None:
    from syncdiff_jax.scans.study.projection import project

    keep_freed_memory()
    options = {name: getattr(arguments, name) for name in ("out", "mirror", "label", "ascii", "accept")}
    withheld = []
    for name, found in project(arguments.atlas, arguments.meshes, **options).items():
        if found.warning:
            _log.warning("%s: %s", name, found.warning)
        if found.warning and not arguments.accept:
            withheld.append(str(arguments.out / name / "viewer.html"))
            continue
        written = arguments.out / name / "completed.ply"
        say(f"{name}: quality {found.quality:.2f} of 1, {found.missing:.0%} from the model; wrote {written}")
    if withheld:
        raise DoubtError(
            f"check the match in {', '.join(withheld)}. If it is right, run again with --accept; "
            "if the side is wrong, give --mirror yes or --mirror no"
        )
