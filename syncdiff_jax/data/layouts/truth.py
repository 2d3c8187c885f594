"""The forms in which benchmarks store ground truth. Each file is read when first needed, and once."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal

import numpy as np
from jaxtyping import Int

from syncdiff_jax.data.dataset import Entry, StoredTruth, Truth
from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.load import load_mesh
from syncdiff_jax.io.lists import read_indices


class _IndexFiles(dict[Path, np.ndarray]):
    """The content of index files, by path."""

    def __missing__(self, path: Path) -> Int[np.ndarray, " lines"]:
        indices = read_indices(path)
        indices.setflags(write=False)  # Many pairs share the array.
        self[path] = indices
        return indices

    def check_range(self, path: Path, count: int, items: str) -> None:
        largest = int(self[path].max()) + 1
        if largest > count:
            raise InputError(f"{path}: holds the index {largest}, but there are only {count} {items}")

    def check_length(self, path: Path, count: int, items: str) -> None:
        if len(self[path]) != count:
            raise InputError(f"{path}: has {len(self[path])} lines, but there are {count} {items}")


class TemplateTruth(StoredTruth):
    """One file a mesh, whose line j is the mesh's vertex for point j of a template.

    Args:
        templates: the name of each entry's template, if they do not all share one.
        bridges: for templates (A, B), the file whose line j is B's point for A's point j.
    """

    def __init__(
        self,
        entries: Sequence[Entry],
        pairs: Int[np.ndarray, "pairs 2"],
        files: Sequence[Path],
        templates: Sequence[str] | None = None,
        bridges: Mapping[tuple[str, str], Path] | None = None,
    ) -> None:
        self._entries, self._pairs, self._files = entries, pairs, files
        self._templates = templates or [""] * len(entries)
        self._bridges = bridges or {}
        self._read = _IndexFiles()

    def __call__(self, pair: int | np.integer) -> Truth:
        x, y = self._pairs[pair]
        file_x, file_y = self._files[x], self._files[y]
        bridge = self._bridges.get((self._templates[x], self._templates[y]))
        if bridge is None:
            self._read.check_length(file_y, len(self._read[file_x]), f"lines in {file_x}")
            return Truth(self._read[file_x], self._read[file_y])
        self._check_bridge(bridge, file_x, file_y)
        return Truth(self._read[file_x], self._read[file_y][self._read[bridge]])

    def check(self, vertex_counts: Sequence[int]) -> None:
        members: dict[str, list[Path]] = {}
        for index, path in enumerate(self._files):
            self._read.check_range(path, vertex_counts[index], f"vertices in {self._entries[index].path}")
            members.setdefault(self._templates[index], []).append(path)
        for paths in members.values():
            # The commonest length is taken as right, so that the odd file out gets the blame.
            usual = Counter(len(self._read[path]) for path in paths).most_common(1)[0][0]
            example = next(path for path in paths if len(self._read[path]) == usual)
            for path in paths:
                self._read.check_length(path, usual, f"lines in {example}")
        for (a, b), bridge in self._bridges.items():
            self._check_bridge(bridge, members[a][0], members[b][0])

    def _check_bridge(self, bridge: Path, file_x: Path, file_y: Path) -> None:
        self._read.check_length(bridge, len(self._read[file_x]), f"lines in {file_x}")
        self._read.check_range(bridge, len(self._read[file_y]), f"lines in {file_y}")


class VertexTruth(StoredTruth):
    """One file a pair, whose line j is the other mesh's vertex for vertex j of the `source` mesh."""

    def __init__(
        self,
        entries: Sequence[Entry],
        pairs: Int[np.ndarray, "pairs 2"],
        files: Sequence[Path],
        source: Literal["x", "y"],
    ) -> None:
        self._entries, self._pairs, self._files, self._source = entries, pairs, files, source
        self._read = _IndexFiles()

    def __call__(self, pair: int | np.integer) -> Truth:
        matches = self._read[self._files[int(pair)]]
        every = np.arange(len(matches))
        return Truth(every, matches) if self._source == "x" else Truth(matches, every)

    def check(self, vertex_counts: Sequence[int]) -> None:
        for path, (x, y) in zip(self._files, self._pairs, strict=True):
            source, target = (x, y) if self._source == "x" else (y, x)
            self._read.check_length(path, vertex_counts[source], f"vertices in {self._entries[source].path}")
            self._read.check_range(path, vertex_counts[target], f"vertices in {self._entries[target].path}")


class IdentityTruth(StoredTruth):
    """Vertex i of X is vertex i of Y, as for meshes that were registered to one template."""

    def __init__(self, entries: Sequence[Entry], pairs: Int[np.ndarray, "pairs 2"]) -> None:
        self._entries, self._pairs = entries, pairs
        self._vertex_counts: dict[int, int] = {}

    def __call__(self, pair: int | np.integer) -> Truth:
        if (x := self._pairs[pair, 0]) not in self._vertex_counts:
            self._vertex_counts[x] = len(load_mesh(self._entries[x].path).vertices)
        return Truth(np.arange(self._vertex_counts[x]), np.arange(self._vertex_counts[x]))

    def check(self, vertex_counts: Sequence[int]) -> None:
        self._vertex_counts = dict(enumerate(vertex_counts))
        for x, y in self._pairs[np.ptp(np.take(vertex_counts, self._pairs), axis=1) > 0]:
            raise InputError(
                f"{self._entries[y].path}: has {vertex_counts[y]:,} vertices and {self._entries[x].path} has "
                f"{vertex_counts[x]:,}, so the identity cannot be their ground truth"
            )
