"""The flags of each command."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from syncdiff_jax import __version__
from syncdiff_jax.choices import MAX_VERTICES, MIRRORS, REFINEMENTS, SETTINGS, shipped_weights
from syncdiff_jax.errors import InputError

_PREFIX = "--config."
_OVERRIDES = (
    "Any config key can be set as --config.KEY=VALUE, such as --config.data.root=DIR or "
    f"--config.train.steps=300. The named settings are: {', '.join(SETTINGS)}."
)


def parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "syncdiff", description="Unsupervised non-rigid 3D shape matching by synchronous diffusion."
    )
    parser.add_argument("--version", action="version", version=f"syncdiff-jax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    weights = f"a run's folder, a weights file, a URSSM .pth file, or one of: {', '.join(shipped_weights())}"

    def command(name: str, summary: str, epilog: str | None = None) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, epilog=epilog, allow_abbrev=False)

    _add_match_flags(command("match", "Put one mesh in correspondence with another."), weights)
    _add_transfer_flags(command("transfer", "Carry landmarks, labels, values or colours across a match."))
    _add_register_flags(command("register", "Put one template on every mesh of a folder."))
    train = command("train", "Train an encoder, or resume its training; then evaluate it.", _OVERRIDES)
    evaluate = command("evaluate", "Score weights on a data set's test pairs.", _OVERRIDES)
    for each, default in ((train, "runs/NAME"), (evaluate, "runs/NAME/evaluation")):
        each.add_argument(
            "--config", required=True, help="a setting's name, a .py file or a run's config.json"
        )
        each.add_argument("--workdir", type=Path, help=f"where the results go (default: {default})")
    evaluate.add_argument("--weights", required=True, help=weights)

    rest, overrides = split_overrides(argv)
    arguments = parser.parse_args(rest)
    if overrides and "config" not in arguments:
        parser.error(f"{arguments.command} takes no --config flags")
    arguments.overrides = overrides
    return arguments


def split_overrides(argv: Sequence[str]) -> tuple[list[str], dict[str, str]]:
    """The other arguments, and the values of `--config.KEY=VALUE` and `--config.KEY VALUE` by key."""
    rest, overrides, words = [], {}, iter(argv)
    for word in words:
        if not word.startswith(_PREFIX):
            rest.append(word)
            continue
        key, equals, value = word.removeprefix(_PREFIX).partition("=")
        overrides[key] = value if equals else next(words, "--")
        if not equals and overrides[key].startswith("--"):
            raise InputError(f"{word} needs a value, as in {word}=VALUE")
    return rest, overrides


def _add_match_flags(parser: argparse.ArgumentParser, weights: str) -> None:
    add = parser.add_argument
    add(
        "source",
        type=Path,
        metavar="SOURCE",
        help="a mesh or points: PLY, OBJ, STL, OFF, glTF, VTK and others",
    )
    add("targets", type=Path, metavar="TARGET", nargs="+", help="with several, each gets a subfolder of DIR")
    add("--out", type=Path, metavar="DIR", required=True, help="where map.txt and the other results go")
    add(
        "--landmarks",
        type=Path,
        nargs=2,
        metavar=("ON_SOURCE", "ON_TARGET"),
        help="three or more, to guide it",
    )
    add("--mirror", choices=MIRRORS, default="auto", help="reflect SOURCE (default: auto, on clear evidence)")
    add("--weights", metavar="W", help=f"use this encoder's map and no other: {weights}")
    add("--adapt", action="store_true", help="take a few exact training steps on the pair first")
    add("--fit", action="store_true", help="train an encoder on the pair itself, and use its map")
    add("--partial", action="store_true", help="SOURCE is only a part of the shape that TARGET shows whole")
    add(
        "--source-unit",
        type=float,
        default=1.0,
        metavar="LENGTH",
        help="with --partial: SOURCE's unit in TARGET's, such as 0.001 for millimetres against metres",
    )
    add("--refine", choices=REFINEMENTS, help="how the map is refined, in place of the default")
    add(
        "--max-vertices",
        type=int,
        default=MAX_VERTICES,
        metavar="N",
        help="simplify to this (default: %(default)s)",
    )
    add("--mat", action="store_true", help="also write match.mat, with 1-based indices")
    add("--seed", type=int, default=0, help="for --fit and --adapt (default: %(default)s)")


def _add_transfer_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help="what match wrote")
    add("file", type=Path, metavar="FILE", help="belongs to the mesh that --to does not name")
    add("--to", choices=("source", "target"), required=True)
    add("--out", type=Path, metavar="FILE2", required=True, help="its suffix picks the format")


def _add_register_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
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
