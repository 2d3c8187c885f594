"""PSMAL (Ehm et al. 2024): pairs of parts of SMAL's animals, which overlap only in part."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Int

from syncdiff_jax.data.dataset import Entry, Split, StoredTruth, Truth
from syncdiff_jax.data.layouts.listing import require_files
from syncdiff_jax.errors import InputError
from syncdiff_jax.io.lists import read_index_file


def partial_pairs(root: Path, split: str) -> Split:
    """One pair for each `maps/A_B.vts`, with A as Y. Each animal had unit area before it was cut."""
    meshes = {path.stem: path for path in require_files(root / split / "shapes", ".off")}
    files = require_files(root / split / "maps", ".vts")
    named = [_names_in(path, meshes) for path in files]
    used = {name: index for index, name in enumerate(sorted({name for pair in named for name in pair}))}
    entries = tuple(Entry(name, meshes[name], area=1.0) for name in used)
    pairs = np.array([(used[b], used[a]) for a, b in named])
    return Split(entries, pairs, _OverlapTruth(entries, pairs, files), marks_overlap=True)


def _names_in(path: Path, meshes: dict[str, Path]) -> tuple[str, str]:
    """The names hold underscores themselves."""
    words = path.stem.split("_")
    halves = [("_".join(words[:cut]), "_".join(words[cut:])) for cut in range(1, len(words))]
    found = [(a, b) for a, b in halves if a in meshes and b in meshes]
    if len(found) != 1:
        raise InputError(f"{path}: expected the name A_B.vts, for two meshes A.off and B.off in ../shapes")
    return found[0]


class _OverlapTruth(StoredTruth):
    def __init__(
        self, entries: Sequence[Entry], pairs: Int[np.ndarray, "pairs 2"], files: Sequence[Path]
    ) -> None:
        self._entries, self._pairs, self._files = entries, pairs, files

    def __call__(self, pair: int | np.integer) -> Truth:
        matches = _read_matches(self._files[int(pair)])
        shared = np.flatnonzero(matches >= 0)
        return Truth(matches[shared], shared)

    def check(self, vertex_counts: Sequence[int]) -> None:
        for path, (x, y) in zip(self._files, self._pairs, strict=True):
            matches, sizes = _read_matches(path), {i: f"{vertex_counts[i]} vertices" for i in (x, y)}
            if len(matches) != vertex_counts[y]:
                raise InputError(
                    f"{path}: has {len(matches)} lines, but {self._entries[y].path} has {sizes[y]}"
                )
            if matches.max() >= vertex_counts[x]:
                raise InputError(
                    f"{path}: has the 0-based index {matches.max()}; {self._entries[x].path} has {sizes[x]}"
                )


def _read_matches(path: Path) -> Int[np.ndarray, " n"]:
    if (file := read_index_file(path)).keys is not None:
        raise file.error(0, "expected one index a line")
    if not (file.indices >= 0).any():
        raise InputError(f"{path}: matches no vertex")
    return file.indices
