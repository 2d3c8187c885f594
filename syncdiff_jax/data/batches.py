"""Training batches as a pure function of the step, so that a resumed run sees the same ones."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float, Int

from syncdiff_jax.core.shape import Shape
from syncdiff_jax.data.padding import edge_rows, padded_pair_sizes, padded_shape, stacked
from syncdiff_jax.geometry.descriptors import random_log_shifts
from syncdiff_jax.geometry.operators import ENCODER_EIGENPAIRS
from syncdiff_jax.geometry.prepared import Prepared

T = TypeVar("T")
U = TypeVar("U")

# Sets of samples for each mesh. Each costs about as much to draw as a sampled step does to run.
SAMPLINGS = 4


class Request(NamedTuple):
    """What a stage needs of each mesh. With no `samples`, that is all its vertices."""

    samples: int
    k: int
    edges: bool = False
    jitter: float = 0.0


def fewest_samples(k: int, eigenpairs: int) -> int:
    """Twice the eigenfunctions that are fitted on them, for the losses or for the encoder."""
    return 2 * min(max(k, ENCODER_EIGENPAIRS), eigenpairs)


class Batches:
    """Goes through all pairs in a new random order each epoch.

    An entry is a mesh or, in a stage with samples, one of its few sets of them.
    """

    def __init__(
        self,
        shapes: Sequence[Prepared],
        pairs: Int[np.ndarray, "pairs 2"],
        batch_size: int,
        seed: int,
        inputs: str,
    ) -> None:
        self.shapes, self.pairs = shapes, pairs
        self._batch_size, self._seed, self.inputs = batch_size, seed, inputs
        self._padded = padded_pair_sizes(np.array([shape.size for shape in shapes]), pairs)
        self._edge_rows = edge_rows(shapes)
        self._order: tuple[int, np.ndarray] | None = None

    def pairs_at(self, step: int) -> Int[np.ndarray, "batch 2"]:
        first = step * self._batch_size
        positions = (divmod(first + slot, len(self.pairs)) for slot in range(self._batch_size))
        return self.pairs[[self._epoch_order(epoch)[position] for epoch, position in positions]]

    def entries_at(self, step: int, request: Request) -> Int[np.ndarray, "batch 2"]:
        pairs = self.pairs_at(step)
        samplings = np.random.default_rng([self._seed, 1, step]).integers(SAMPLINGS, size=pairs.shape)
        return pairs * SAMPLINGS + samplings if request.samples else pairs

    def sizes_at(self, step: int, request: Request) -> tuple[int, int]:
        """The padded rows of the step's X and Y shapes."""
        pairs = self.pairs_at(step)
        x, y = (request.samples or int(self._padded[role, pairs[:, role]].max()) for role in (0, 1))
        return x, y

    def log_shifts(self, step: int, request: Request) -> Float[np.ndarray, "batch 2 j"]:
        def draw(slot: int, role: int, mesh: int) -> np.ndarray:
            entropy = [self._seed, 2, step, slot, role]
            return random_log_shifts(entropy, request.jitter, self.shapes[mesh].eigenpairs)

        pairs = self.pairs_at(step)
        return np.array([[draw(slot, *each) for each in enumerate(pair)] for slot, pair in enumerate(pairs)])

    def entry_count(self, request: Request) -> int:
        return len(self.shapes) * (SAMPLINGS if request.samples else 1)

    def entry(
        self, index: int, request: Request, size: int = 0, log_shifts: Float[np.ndarray, " j"] | None = None
    ) -> Shape:
        """Padded to `size`, or else to the most that any step needs."""
        mesh, sampling = divmod(index, SAMPLINGS if request.samples else 1)
        prepared, samples = self.shapes[mesh], request.samples
        size = size or samples or int(self._padded.max())
        return padded_shape(
            prepared,
            self.inputs,
            size,
            rows=prepared.rows(max(request.k, ENCODER_EIGENPAIRS), samples, sampling),
            edges=self._edge_rows * size if request.edges and not samples else 0,
            log_shifts=log_shifts,
        )

    def load(self, step: int, slots: slice, request: Request) -> tuple[Shape, Shape]:
        """The X and Y shapes in `slots` of the step's batch, padded as for the whole batch."""
        entries, sizes = self.entries_at(step, request), self.sizes_at(step, request)
        shifts = self.log_shifts(step, request) if request.jitter else np.full(entries.shape, None)

        def shape(slot: int, role: int) -> Shape:
            return self.entry(int(entries[slot, role]), request, sizes[role], shifts[slot, role])

        x, y = (stacked([shape(slot, role) for slot in range(len(entries))[slots]]) for role in (0, 1))
        return x, y

    def _epoch_order(self, epoch: int) -> np.ndarray:
        order = self._order  # Read once: the prefetching thread may replace it.
        if order is None or order[0] != epoch:
            positions = np.arange(len(self.pairs), dtype=np.min_scalar_type(len(self.pairs)))
            np.random.default_rng([self._seed, 0, epoch]).shuffle(positions)
            order = self._order = epoch, positions
        return order[1]


def with_mirror_images(
    shapes: Sequence[Prepared], pairs: Int[np.ndarray, "pairs 2"]
) -> tuple[tuple[Prepared, ...], Int[np.ndarray, "pairs 2"]]:
    """Each side of each pair is reflected at random, so that no habit of the data tells left from right."""
    sides = np.random.default_rng(0).integers(2, size=pairs.shape)
    return (*shapes, *(shape.mirrored for shape in shapes)), pairs + len(shapes) * sides


def prefetch(load: Callable[[T], U], items: Iterable[T], depth: int = 2) -> Iterator[U]:
    """`map(load, items)`, with a thread that stays `depth` items ahead."""
    with ThreadPoolExecutor(1) as pool:
        pending: deque[Future[U]] = deque()
        for item in items:
            pending.append(pool.submit(load, item))
            if len(pending) > depth:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
