"""`syncdiff transfer`: its flags, and what it prints."""

import argparse
from pathlib import Path

from syncdiff_jax.cli.console import ACCEPT_HELP, AddCommand, say


def add_commands(command: AddCommand) -> None:
    add = command(
        "transfer", run_transfer, "Transfer landmarks, labels, values or colours across a match."
    ).add_argument
    add("folder", type=Path, metavar="DIR", help="what match wrote")
    add("file", type=Path, metavar="FILE", help="belongs to the mesh that --to does not name")
    add("--to", choices=("source", "target"), required=True, help="the mesh that FILE is transferred to")
    add("--out", type=Path, metavar="FILE2", required=True, help="its suffix picks the format")
    add("--ascii", action="store_true", help="write a .ply as text, which geomorph needs")
    add("--accept", action="store_true", help=ACCEPT_HELP)


def run_transfer(arguments: argparse.Namespace) -> None:
    from syncdiff_jax.scans.results.transfer import transfer

    options = {name: getattr(arguments, name) for name in ("to", "out", "ascii", "accept")}
    transfer(arguments.folder, arguments.file, **options)
    say(f"wrote {arguments.out}")
