"""Any method's maps as text files: a line for each vertex of Y's file, with a 0-based vertex of X's."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Int

from syncdiff_jax.data.dataset import Split
from syncdiff_jax.errors import InputError
from syncdiff_jax.evaluation.prediction import Prediction
from syncdiff_jax.geometry.prepared import Prepared
from syncdiff_jax.io.lines import Lines
from syncdiff_jax.io.reading import decode, naming, read_bytes

SAVED_MAPS = "maps/{y}_{x}.txt"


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
    maps = {(x, y): read_map(path, shapes[x], shapes[y]) for path, (x, y) in zip(paths, pairs, strict=True)}
    return [Prediction(maps[x, y], maps.get((y, x)), maps[x, y]) for x, y in pairs]


def read_map(path: Path, x: Prepared, y: Prepared) -> Int[np.ndarray, " vertices"]:
    with naming(path):
        lines = Lines.of(decode(read_bytes(path))).without_heading()
        values, counts = lines.numbers()
        if len(lines) > 1 and counts.max() > 1:
            raise lines.error(counts.argmax(), f"has {counts.max()} numbers; a map has one vertex a line")
        if len(values) != y.file_size:
            is_reversed = len(values) == x.file_size
            raise InputError(
                f"has {len(values):,} lines, but {y.name} has {y.file_size:,} vertices"
                + (f". {x.name} has as many, so {{x}} and {{y}} may be swapped" if is_reversed else "")
            )
        if not (valid := (values >= 0) & (values < x.file_size) & (values == np.floor(values))).all():
            row = valid.argmin()
            cause = f"{values[row]:.10g} is no vertex of {x.name}, which has 0 to {x.file_size - 1}"
            if values.min() >= 1 and values.max() == x.file_size:
                cause += ". The map is probably 1-based: subtract 1 from every line"
            raise lines.error(min(row, len(lines) - 1), cause)
    return values.astype(np.int64)


def map_text(y_to_x: Int[np.ndarray, " vertices"]) -> str:
    return "".join(f"{vertex}\n" for vertex in y_to_x.tolist())
