"""A data set as a researcher's code and the evaluator see it: shapes, pairs and truth."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Int

from syncdiff_jax.core.shape import Shape
from syncdiff_jax.data.batches import SAMPLINGS, Batches, Request, fewest_samples, prefetch
from syncdiff_jax.data.dataset import Entry, Split, Truth, check_truth
from syncdiff_jax.data.extras import Extras, with_extras
from syncdiff_jax.data.padding import padded_shape, stacked, tile_up, training_tile
from syncdiff_jax.data.preparing import Preparation, prepare_entries
from syncdiff_jax.data.splits import find_split
from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.cache import content_key
from syncdiff_jax.geometry.descriptors import INPUT_CHANNELS
from syncdiff_jax.geometry.memory import Memory
from syncdiff_jax.geometry.operators import EIGENPAIRS
from syncdiff_jax.geometry.prepared import Prepared

_MEMORY_GB = 4.0


@dataclass(frozen=True, eq=False)
class Dataset:
    """One split. Made by `load_dataset`.

    Attributes:
        pairs: the indices (X, Y) of each pair's shapes. Y is mapped to X, and errors are measured on X.
    """

    pairs: Int[np.ndarray, "pairs 2"]
    _split: Split
    _prepared: tuple[Prepared, ...]
    _inputs: str

    @cached_property
    def paths(self) -> tuple[Path, ...]:
        return tuple(entry.path for entry in self._split.entries)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The file names without their suffix, as in the `{x}` and `{y}` of `--maps`."""
        return tuple(path.stem for path in self.paths)

    @cached_property
    def shapes(self) -> Sequence[Shape]:
        """Each is computed on first use, and then read from the cache that training uses."""
        return _Shapes(self._prepared, self._inputs)

    def batch(
        self, indices: Sequence[int], *, samples: int = 0, k: int | None = None, seed: int = 0
    ) -> Shape:
        """These shapes as one batch, whose sizes are the same for any shapes, so that a step compiles once.

        Args:
            samples: so many evenly spread vertices of each shape; 0 is all of them, with edges and faces.
            k: the eigenpairs to keep. Use about eight samples for each.
            seed: chooses the samples, among a few sets for each mesh.
        """
        request = self._request(samples, k)
        draws = np.random.default_rng(seed).integers(SAMPLINGS, size=len(indices))
        meshes = np.arange(len(self._prepared))[np.asarray(indices)]
        entries, batches = meshes * SAMPLINGS + draws if samples else meshes, self._batches(1, 0)
        size = samples or tile_up(max(shape.size for shape in self._prepared), training_tile())
        return stacked([batches.entry(int(entry), request, size) for entry in entries]).truncated(request.k)

    def batches(
        self, batch_size: int = 1, *, samples: int = 0, k: int | None = None, seed: int = 0
    ) -> Iterator[tuple[Shape, Shape]]:
        """Endless batches (X, Y) of fixed size. Each epoch goes through `pairs` in a new random order."""
        order = self._batches(batch_size, seed)

        def load(step: int) -> tuple[Shape, Shape]:
            seeds = np.random.default_rng([seed, step]).integers(2**31, size=2)
            sides = zip(order.pairs_at(step).T, seeds, strict=True)
            x, y = (self.batch(side, samples=samples, k=k, seed=own) for side, own in sides)
            return x, y

        return prefetch(load, count())

    def _batches(self, batch_size: int, seed: int) -> Batches:
        return Batches(self._prepared, self.pairs, batch_size, seed, self._inputs)

    def _request(self, samples: int, k: int | None) -> Request:
        most = self._prepared[0].eigenpairs
        if not 0 < (k := most if k is None else k) <= most:
            raise InputError(f"k must be from 1 to the {most} eigenpairs that were loaded, not {k}")
        if samples and samples < (fewest := fewest_samples(k, most)):
            raise InputError(f"samples must be 0, or at least {fewest} to fit the eigenbasis")
        return Request(samples, k, edges=True)

    def truth(self, pair: int) -> Truth:
        """For a row of `pairs`: vertex `x[i]` of X's file corresponds to vertex `y[i]` of Y's."""
        if self._split.truth is None:
            raise InputError(f"{self.paths[0].parent}: these meshes have no ground truth")
        return self._split.truth(int(pair))

    def on_files(self, pair: int, y_to_x: Int[Any, " rows"]) -> Int[np.ndarray, " vertices"]:
        """A map between the rows of a pair's shapes, as one between their files' vertices.

        A benchmark's rows are its vertices. The meshes of a folder may have been repaired or resampled.
        """
        x, y = self.pairs[pair]
        return file_map(self._prepared[x], self._prepared[y], np.asarray(y_to_x))


def load_dataset(
    layout: str,
    root: str | Path,
    split: str = "test",
    *,
    inputs: str = "wks",
    k: int = EIGENPAIRS,
    max_pairs: int = 0,
    extras: Extras | None = None,
    truth: str = "auto",
    index_base: str | int = "auto",
) -> Dataset:
    """The `train` or `test` split of a benchmark, or of a `folder` of meshes.

    The arguments are a config's `data.test`, `data.root`, `eval.split`, `model.inputs`, `data.eigenpairs`
    and `eval.max_pairs`, and give the pairs that `evaluate` scores with those. `truth` and `index_base` are
    the keys of those names under `data`, and `extras` are as in `train`.
    """
    if inputs not in INPUT_CHANNELS:
        raise InputError(f"inputs must be one of {', '.join(INPUT_CHANNELS)}, not {inputs!r}")
    found = find_split(layout, str(root), split, truth=truth, index_base=str(index_base))
    prepared = prepare_entries(found.entries, Preparation(k), Memory(_MEMORY_GB))
    check_truth(found, [shape.file_size for shape in prepared])
    prepared = with_extras(found.entries, prepared, extras or {})
    found = with_few_pairs(found, max_pairs)
    return Dataset(found.pairs, found, prepared, inputs)


def with_few_pairs(split: Split, most: int) -> Split:
    """The same subset for every seed, and distinct pairs before those of a shape with itself."""
    if not 0 < most < len(split.pairs):
        return split
    order = np.random.default_rng(0).permutation(len(split.pairs))
    order = order[np.argsort(split.pairs[order, 0] == split.pairs[order, 1], kind="stable")]
    rows, truth = np.sort(order[:most]), split.truth
    return replace(
        split, pairs=split.pairs[rows], truth=None if truth is None else lambda pair: truth(int(rows[pair]))
    )


def file_map(x: Prepared, y: Prepared, y_to_x: Int[np.ndarray, " ny"]) -> Int[np.ndarray, " file"]:
    """A map between the working meshes, as one between the files' vertices."""
    return x.to_file[y_to_x[y.from_file]]


def working_map(x: Prepared, y: Prepared, y_to_x: Int[np.ndarray, " file"]) -> Int[np.ndarray, " ny"]:
    return x.from_file[y_to_x[y.to_file]]


def mesh_digests(entries: Sequence[Entry], shapes: Sequence[Prepared]) -> dict[str, str]:
    """Each mesh's name, by a digest of its content that no setting changes."""
    return {
        content_key(shape.read_surface().original, 0, None)[:12]: entry.name
        for entry, shape in zip(entries, shapes, strict=True)
        if not entry.generated
    }


@dataclass(frozen=True)
class _Shapes(Sequence[Shape]):
    prepared: tuple[Prepared, ...]
    inputs: str

    def __len__(self) -> int:
        return len(self.prepared)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return _Shapes(self.prepared[index], self.inputs)
        shape = self.prepared[index]
        whole = padded_shape(shape, self.inputs, shape.size, edges=len(shape.operators.edges))
        return whole._replace(faces=shape.operators.faces)
