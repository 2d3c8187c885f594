"""Any method's maps as text files: a line for each vertex of Y's file, with a vertex of X's."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Int

from syncdiff_jax.data.dataset import Split
from syncdiff_jax.data.layouts.conventions import CLEARLY, HARDLY, distortion
from syncdiff_jax.errors import InputError
from syncdiff_jax.evaluation.prediction import Prediction
from syncdiff_jax.geometry.prepared import Prepared
from syncdiff_jax.io.lists import IndexFile, read_index_file

SAVED_MAPS = "maps/{y}_{x}.txt"
_SAMPLED_MAPS = 12

_log = logging.getLogger(__name__)


def map_paths(pattern: str, split: Split) -> list[Path]:
    """A file for each pair. `{x}` and `{y}` stand for the meshes' file names without their suffix."""
    pairs_of: dict[Path, tuple[int, int]] = {}
    paths = []
    for x, y in split.pairs.tolist():
        stems = {"{x}": split.entries[x].path.stem, "{y}": split.entries[y].path.stem}
        path = Path("".join(stems.get(part) or part for part in re.split(r"(\{[xy]\})", pattern)))
        if pairs_of.setdefault(path, (x, y)) != (x, y):
            advice = "rename the meshes" if "{x}" in pattern and "{y}" in pattern else "use {x} and {y} in it"
            raise InputError(f"{pattern}: gives two pairs the one file {path}; {advice}")
        paths.append(path)
    return paths


def read_maps(
    paths: Sequence[Path], split: Split, shapes: Sequence[Prepared], base: str = "auto"
) -> list[Prediction]:
    """Each pair's map. Its way back is the reverse pair's map, where that is among them."""
    if missing := [path for path in paths if not path.exists()]:
        raise InputError(
            f"{missing[0]}: no such map; {len(missing)} of {len(paths)} are missing. "
            "Every test pair needs one. "
            "--config.eval.max_pairs=N scores fewer, and load_dataset(..., max_pairs=N) lists those"
        )
    pairs = [(x, y) for x, y in split.pairs.tolist()]
    files = [_read_map(path, shapes[x], shapes[y]) for path, (x, y) in zip(paths, pairs, strict=True)]
    sides = [(shapes[x], shapes[y]) for x, y in pairs]
    first = _base_of(files, sides) if base == "auto" else int(base)
    for file, (target, _) in zip(files, sides, strict=True):
        if (wrong := (file.indices < first) | (file.indices >= first + target.file_size)).any():
            cause = f"is no vertex of {target.name}, which has {first} to {target.file_size - 1 + first}"
            if not first and file.indices.min() >= 1 and file.indices.max() == target.file_size:
                cause += ". This map is probably 1-based, and all must count from the same number"
            raise file.error(wrong.argmax(), f"{file.indices[wrong][0]} {cause}")
    if first and base == "auto":
        _log.warning("%s: the maps are read as counting from 1, as their files show", paths[0].parent)
    maps = {pair: file.indices - first for pair, file in zip(pairs, files, strict=True)}
    return [Prediction(maps[x, y], maps.get((y, x)), maps[x, y]) for x, y in pairs]


def _read_map(path: Path, x: Prepared, y: Prepared) -> IndexFile:
    file = read_index_file(path)
    if any(column is not None for column in (file.keys, file.weights, file.positions)):
        raise file.error(0, "has several numbers; a map has one vertex a line")
    if len(file) != y.file_size:
        raise InputError(
            f"{path}: has {len(file):,} lines, but {y.name} has {y.file_size:,} vertices"
            + (f". {x.name} has as many, so {{x}} and {{y}} may be swapped" * (len(file) == x.file_size))
        )
    return file


def _base_of(files: list[IndexFile], sides: list[tuple[Prepared, Prepared]]) -> int:
    """By their range, or else by which reading distorts less. Maps that are noise either way count from 0."""
    if any(file.indices.min() <= 0 for file in files):
        return 0
    scores = np.zeros(2)
    for pair in np.random.default_rng(0).permutation(len(files))[:_SAMPLED_MAPS]:
        x, y = (shape.read_surface().original.vertices for shape in sides[pair])
        scores += np.nan_to_num(
            [distortion(x.take(files[pair].indices - base, 0, mode="clip"), y) for base in (0, 1)]
        )
    reaches_end = any(file.indices.max() == x.file_size for file, (x, _) in zip(files, sides, strict=True))
    if scores[0] > CLEARLY * scores[1] or (reaches_end and scores[1] <= HARDLY * scores[0]):
        return 1
    if scores[0] <= HARDLY * scores[1]:
        return 0
    raise InputError(
        f"{files[0].path.parent}: the maps may count from 1, since none names vertex 0 and they are a little "
        "smoother so; set --config.eval.map_base=0 or 1"
    )


def map_text(y_to_x: Int[np.ndarray, " vertices"]) -> str:
    return "".join(f"{vertex}\n" for vertex in y_to_x.tolist())
