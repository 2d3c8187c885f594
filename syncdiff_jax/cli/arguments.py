"""The flags of each command."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from syncdiff_jax import __version__
from syncdiff_jax.choices import MAX_VERTICES, REFINEMENTS, SETTINGS, shipped_weights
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

    _add_match_flags(command("match", "Map each vertex of one mesh to a vertex of another."), weights)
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
    if overrides and arguments.command == "match":
        parser.error("match takes no --config flags")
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
    add("source", type=Path, metavar="SOURCE", help="an OFF, OBJ, PLY, STL, GLB, .vert, .mat or .xyz file")
    add("targets", type=Path, metavar="TARGET", nargs="+", help="with several, each gets a subfolder of DIR")
    add("--out", type=Path, metavar="DIR", required=True, help="where map.txt and the other results go")
    add(
        "--weights", metavar="W", help=f"{weights} (default: humans; partial with --partial; none with --fit)"
    )
    add("--adapt", action="store_true", help="take a few exact training steps on the pair first")
    add("--fit", action="store_true", help="train on the pair itself, for shapes that no weights know")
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
