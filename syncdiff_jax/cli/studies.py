"""`syncdiff register`: its flags, and what it prints."""

import argparse
import logging
from pathlib import Path

from syncdiff_jax.choices import MIRRORS
from syncdiff_jax.cli.console import AddCommand, say
from syncdiff_jax.errors import InputError
from syncdiff_jax.runtime import (
    keep_freed_memory,
)

_LABEL_HELP = "of each segmentation that has several: a value, a segment's name, or all"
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
    add("--label", help=_LABEL_HELP)


def run_register(arguments: argparse.Namespace) -> None:
    from syncdiff_jax.collection.register import register

    keep_freed_memory()
    options = {
        name: getattr(arguments, name)
        for name in ("out", "template", "carry", "mirror", "keep_size", "label")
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
