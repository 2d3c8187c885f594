"""A split of a data set: its meshes, the pairs to match and their ground truth. No mesh is loaded here."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int

from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.mesh import Mesh

TRUTHS = ("auto", "forward", "inverse", "identity")
INDEX_BASES = ("auto", "0", "1")


@dataclass(frozen=True, eq=False)
class Generated:
    """A part or a variant of a shape. `origins` are its vertices' places on that shape at unit area."""

    mesh: Mesh
    origins: Float[np.ndarray, "n 3"]


@dataclass(frozen=True)
class Entry:
    """One mesh on disk.

    Attributes:
        scale_from: for a partial shape, the full shape whose scale factor it takes.
        repair: whether the mesh is a user's own, to be cleaned before use. Ground truth always refers to
            the file's own numbering.
        generated: a mesh that was made from the file, and stands in its place.
        area: for a partial shape whose full shape has no file, the area that this had.
    """

    name: str
    path: Path
    scale_from: Path | None = None
    repair: bool = False
    generated: Generated | None = None
    area: float | None = None


@dataclass(frozen=True, eq=False)
class Truth:
    """Vertex `x[i]` of X corresponds to vertex `y[i]` of Y. Both are 0-based."""

    x: Int[np.ndarray, " points"]
    y: Int[np.ndarray, " points"]


@dataclass(frozen=True, eq=False)
class Split:
    """The meshes and pairs of a training or test set.

    Attributes:
        pairs: the entry indices (X, Y) of each pair. Y is mapped to X, and errors are measured on X.
            Of a full and a partial shape, X is the full one.
        truth: reads the ground truth of a row of `pairs`; None if there is none.
        note: what a reader of the results must know, such as that the split is not the paper's.
        marks_overlap: a vertex of Y that the truth leaves out has no counterpart on X.
    """

    entries: tuple[Entry, ...]
    pairs: Int[np.ndarray, "pairs 2"]
    truth: Callable[[int], Truth] | None = None
    note: str | None = None
    marks_overlap: bool = False


class StoredTruth(ABC):
    """Ground truth that knows its files, and so can check each once and name the faulty one."""

    @abstractmethod
    def __call__(self, pair: int) -> Truth: ...

    @abstractmethod
    def check(self, vertex_counts: Sequence[int]) -> None:
        """Raises InputError unless every file fits meshes of these sizes."""


def check_truth(split: Split, vertex_counts: Sequence[int]) -> None:
    """Reads all of a split's ground truth, and raises InputError if a file does not fit its mesh.

    Args:
        vertex_counts: the number of vertices in each entry's file, before any repair.
    """
    if len(vertex_counts) != len(split.entries):
        raise ValueError(f"got {len(vertex_counts)} vertex counts for {len(split.entries)} meshes")
    if isinstance(split.truth, StoredTruth):
        split.truth.check(vertex_counts)
    elif split.truth is not None:
        for pair, (x, y) in enumerate(split.pairs):
            truth = split.truth(pair)
            for entry, indices in ((x, truth.x), (y, truth.y)):
                if np.any((indices < 0) | (indices >= vertex_counts[entry])):
                    path = split.entries[entry].path
                    raise InputError(f"{path}: the ground truth names a vertex that this mesh does not have")


def all_pairs(count: int) -> Int[np.ndarray, "pairs 2"]:
    """Every ordered pair, a shape with itself included, as in the published protocol."""
    return np.indices((count, count), np.int32).reshape(2, -1).T


def merge_splits(splits: Sequence[Split], *, across: bool = False) -> Split:
    """Joins splits into one, in which a mesh that several of them hold appears once.

    By default the pairs are those of each split in turn, which is how URSSM trains on FAUST and SCAPE
    together; there is ground truth if every split has it. With `across`, they are all ordered pairs of
    the union, and there is no ground truth, since none links one data set to another.
    """
    entries = tuple(dict.fromkeys(entry for split in splits for entry in split.entries))
    note = " ".join(dict.fromkeys(split.note for split in splits if split.note)) or None
    if across:
        return Split(entries, all_pairs(len(entries)), None, note)
    position = {entry: index for index, entry in enumerate(entries)}
    positions = [[position[entry] for entry in split.entries] for split in splits]
    pairs = np.concatenate([np.array(new)[split.pairs] for split, new in zip(splits, positions, strict=True)])
    has_truth = all(split.truth is not None for split in splits)
    truth = _MergedTruth(splits, positions) if has_truth else None
    return Split(entries, pairs, truth, note, all(split.marks_overlap for split in splits))


class _MergedTruth(StoredTruth):
    def __init__(self, splits: Sequence[Split], positions: list[list[int]]) -> None:
        self._splits = tuple(splits)
        self._positions = positions

    def __call__(self, pair: int | np.integer) -> Truth:
        for split in self._splits:
            if split.truth is not None and 0 <= pair < len(split.pairs):
                return split.truth(int(pair))
            pair -= len(split.pairs)
        raise IndexError("pair index out of range")

    def check(self, vertex_counts: Sequence[int]) -> None:
        for split, positions in zip(self._splits, self._positions, strict=True):
            check_truth(split, [vertex_counts[position] for position in positions])
