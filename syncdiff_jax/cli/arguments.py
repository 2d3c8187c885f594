"""The command line, parsed."""

import argparse
from collections.abc import Sequence

from syncdiff_jax import __version__
from syncdiff_jax.cli import matches, studies, training, transfers
from syncdiff_jax.cli.console import Run
from syncdiff_jax.errors import InputError

_PREFIX = "--config."


def parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "syncdiff", description="Unsupervised non-rigid 3D shape matching by synchronous diffusion."
    )
    parser.add_argument("--version", action="version", version=f"syncdiff-jax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, run: Run, summary: str, epilog: str | None = None) -> argparse.ArgumentParser:
        added = commands.add_parser(
            name, help=summary, description=summary, epilog=epilog, allow_abbrev=False
        )
        added.set_defaults(run=run)
        return added

    for module in (training, matches, transfers, studies):
        module.add_commands(command)

    rest, overrides = split_overrides(argv)
    arguments = parser.parse_args(matches.with_both_landmarks(rest) if rest[:1] == ["match"] else rest)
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
