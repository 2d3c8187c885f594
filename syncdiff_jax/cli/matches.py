"""`syncdiff match`: its flags, and what it prints."""

import argparse
import logging
from dataclasses import fields
from pathlib import Path

from syncdiff_jax.choices import MAX_VERTICES, MIRRORS, REFINEMENTS
from syncdiff_jax.cli.console import ACCEPT_HELP, LABEL_HELP, WEIGHTS_HELP, AddCommand, say
from syncdiff_jax.errors import DoubtError
from syncdiff_jax.runtime import keep_freed_memory, lasting_imports, tune_process

_log = logging.getLogger(__name__)


def add_commands(command: AddCommand) -> None:
    add = command("match", run_match, "Put one mesh in correspondence with another.").add_argument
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
        help="three or more, to guide it; or one file whose rows pair two vertex indices",
    )
    add("--accept", action="store_true", help=ACCEPT_HELP)
    add("--mirror", choices=MIRRORS, default="auto", help="reflect SOURCE (default: auto, on clear evidence)")
    add("--weights", metavar="W", help=f"use this encoder's map and no other: {WEIGHTS_HELP}")
    add("--adapt", action="store_true", help="take a few exact training steps on the pair first")
    add("--fit", action="store_true", help="train an encoder on the pair itself, and use its map")
    add("--partial", action="store_true", help="SOURCE is only a part of the shape that TARGET shows whole")
    add(
        "--source-unit",
        type=float,
        default=1.0,
        metavar="LENGTH",
        help="for incomplete shapes: SOURCE's unit in TARGET's, such as 0.001 for millimetres against metres",
    )
    add("--refine", choices=REFINEMENTS, help="how the map is refined, in place of the default")
    add(
        "--max-vertices",
        type=int,
        default=MAX_VERTICES,
        metavar="N",
        help="simplify to this (default: %(default)s)",
    )
    add("--label", help=LABEL_HELP)
    add("--mat", action="store_true", help="also write match.mat, with 1-based indices")
    add("--ascii", action="store_true", help="write registered.ply as text, which geomorph needs")
    add("--seed", type=int, default=0, help="for --fit and --adapt (default: %(default)s)")


def with_both_landmarks(argv: list[str]) -> list[str]:
    """One file for `--landmarks` serves both meshes. A flag with any count of values would swallow SOURCE."""
    for at, word in enumerate(argv[:-1]):
        if word == "--landmarks" and all(later.startswith("--") for later in argv[at + 2 : at + 3]):
            return [*argv[: at + 2], *argv[at + 1 :]]
    return argv


def run_match(arguments: argparse.Namespace) -> None:
    with lasting_imports():
        from syncdiff_jax.scans.matching.options import Options
        from syncdiff_jax.scans.results.outputs import PICTURES, match_folder, match_names
        from syncdiff_jax.scans.results.pipeline import match_each

    options = Options(**{field.name: getattr(arguments, field.name) for field in fields(Options)})
    (tune_process if options.fit or options.adapt else keep_freed_memory)()
    folders = _output_folders(arguments.out, arguments.targets)
    others = [*(arguments.landmarks or ()), *filter(None, [arguments.weights])]
    inputs = [arguments.source, *arguments.targets, *map(Path, others)]
    for target, folder in zip(arguments.targets, folders, strict=True):
        names = [*match_names(arguments.source, target), *PICTURES, *["match.mat"] * arguments.mat]
        match_folder(folder, inputs).check(names)
    results = match_each(arguments.source, arguments.targets, options, arguments.landmarks, arguments.label)
    withheld = []
    for target, folder, result in zip(arguments.targets, folders, results, strict=True):
        say(f"{arguments.source.name} -> {target.name}: quality {result.quality:.2f} of 1")
        say(f"found by {result.method}{'; the source is mirrored' if result.mirrored else ''}")
        if min(shares := result.shared_areas) < 0.995:
            say("they share {:.0%} of the source's area and {:.0%} of the target's".format(*shares))
        result.save(folder, mat=arguments.mat, ascii=arguments.ascii, accept=arguments.accept, inputs=inputs)
        if result.warning and not arguments.accept:
            withheld.append(str(folder / "viewer.html"))
            continue
        if result.warning:
            _log.warning("the map is doubtful, and you accepted it: %s", result.warning)
        say(f"wrote {folder / 'map.txt'}; open {folder / 'viewer.html'} to see it")
    if withheld:
        raise DoubtError(f"check the map in {', '.join(withheld)}; if it is right, run again with --accept")


def _output_folders(out: Path, targets: list[Path]) -> list[Path]:
    """Named after the targets, and numbered where their names would clash."""
    if len(targets) == 1:
        return [out]
    names = [target.stem.strip(".") or "target" for target in targets]
    if len({name.casefold() for name in names}) < len(names):
        names = [f"{number}_{name}" for number, name in enumerate(names, 1)]
    return [out / name for name in names]
