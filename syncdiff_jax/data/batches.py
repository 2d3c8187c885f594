"""Training batches as a pure function of the step, so that a resumed run sees the same ones."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import numpy as np
from jaxtyping import Int

from syncdiff_jax.core.shape import Shape
from syncdiff_jax.data.padding import edge_rows, padded_pair_sizes, padded_shape, stack_shapes
from syncdiff_jax.geometry.descriptors import random_log_shifts
from syncdiff_jax.geometry.operators import ENCODER_EIGENPAIRS
from syncdiff_jax.geometry.prepared import Prepared

T = TypeVar("T")
U = TypeVar("U")

# Sets of samples for each mesh. Each costs about as much to draw as a sampled step does to run.
_SAMPLINGS = 4


class Batches:
    """Goes through all pairs in a new random order each epoch."""

    def __init__(
        self,
        shapes: Sequence[Prepared],
        pairs: Int[np.ndarray, "pairs 2"],
        batch_size: int,
        seed: int,
        inputs: str,
    ) -> None:
        self.shapes, self._pairs = shapes, pairs
        self._batch_size, self._seed, self._inputs = batch_size, seed, inputs
        self._padded = padded_pair_sizes(np.array([shape.size for shape in shapes]), pairs)
        self._edge_rows = edge_rows(shapes)
        self._with_origins = any(shape.origins is not None for shape in shapes)
        self._order: tuple[int, np.ndarray] | None = None

    def pairs_at(self, step: int) -> Int[np.ndarray, "batch 2"]:
        first = step * self._batch_size
        positions = (divmod(first + slot, len(self._pairs)) for slot in range(self._batch_size))
        return self._pairs[[self._epoch_order(epoch)[position] for epoch, position in positions]]

    def load(
        self, step: int, slots: slice, samples: int, k: int, edges: bool, jitter: float = 0.0
    ) -> tuple[Shape, Shape]:
        """The X and Y shapes in `slots` of the step's batch, padded as for the whole batch."""
        pairs = self.pairs_at(step)
        samplings = np.random.default_rng([self._seed, 1, step]).integers(_SAMPLINGS, size=pairs.shape)

        def shape(slot: int, role: int) -> Shape:
            prepared, entropy = self.shapes[pairs[slot, role]], [self._seed, 2, step, slot, role]
            size = samples or int(self._padded[role, pairs[:, role]].max())
            return padded_shape(
                prepared,
                self._inputs,
                size,
                rows=prepared.rows(max(k, ENCODER_EIGENPAIRS), samples, int(samplings[slot, role])),
                edges=self._edge_rows * size if edges and not samples else 0,
                log_shifts=random_log_shifts(entropy, jitter, prepared.eigenpairs) if jitter else None,
                with_origins=self._with_origins and samples > 0,
            )

        x, y = (stack_shapes([shape(slot, role) for slot in range(len(pairs))[slots]]) for role in (0, 1))
        return x, y

    def _epoch_order(self, epoch: int) -> np.ndarray:
        order = self._order  # Read once: the prefetching thread may replace it.
        if order is None or order[0] != epoch:
            positions = np.arange(len(self._pairs), dtype=np.min_scalar_type(len(self._pairs)))
            np.random.default_rng([self._seed, 0, epoch]).shuffle(positions)
            order = self._order = epoch, positions
        return order[1]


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
