"""Pairs through the compiled steps, in padded batches. Between the steps, everything stays on the device."""

from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh as DeviceMesh

from syncdiff_jax.core.conversion import Conversion, PointMaps, Task
from syncdiff_jax.core.nearest_rows import PATCH, QUARTER, Search
from syncdiff_jax.core.shape import Shape
from syncdiff_jax.data.padding import bucket_sizes, edge_rows, padded_shape
from syncdiff_jax.encoder.weights import Weights
from syncdiff_jax.evaluation.compiled import Encoded, make_adapt_step, make_encode_step, make_match_step
from syncdiff_jax.geometry.nearest import patch_order
from syncdiff_jax.geometry.prepared import Prepared
from syncdiff_jax.training.adaptation import Adaptation
from syncdiff_jax.training.devices import device_memory, execution_on, local_mesh

T = TypeVar("T")

# Of a device's memory: for the encoded shapes, and for one block of a product. A CPU also holds their meshes.
_ENCODED_SHARE, _BLOCK_SHARE = 1 / 8, 1 / 64
# Below this many rows, a pruned search would visit most patches anyway.
_FEWEST_TO_PRUNE = 2048
# Batches that are under way while the host reads the oldest.
_AHEAD = 2


def match_in_batches(
    weights: Weights,
    work: dict[Task, tuple[Prepared, Prepared]],
    conversion: Conversion,
    batch_size: int,
    adaptation: Adaptation | None,
) -> Iterator[tuple[Task, PointMaps, PointMaps]]:
    """Yields each pair's maps after refinement and before it."""
    devices = local_mesh(len(work))
    batcher = _Batcher(weights, work, adaptation, devices, min(batch_size, -(-len(work) // devices.size)))
    started: deque[tuple[list[Task], Any]] = deque()

    def finished() -> Iterator[tuple[Task, PointMaps, PointMaps]]:
        tasks, results = started.popleft()
        for task, both in zip(tasks, jax.device_get(results), strict=False):
            x, y = work[task]
            final, unrefined = (PointMaps(m.y_to_x[: y.size], m.x_to_y[: x.size]) for m in both)
            yield task, final, unrefined

    for tasks, pairs in batcher.adapted(adaptation) if adaptation else batcher.encoded():
        step = make_match_step(conversion, batcher.search(min(batcher.sizes(tasks[0]))), devices)
        started.append((tasks, step((), pairs)))
        if len(started) > _AHEAD:
            yield from finished()
    while started:
        yield from finished()


@dataclass(frozen=True, eq=False)
class _Batcher:
    """Gives batches of tasks, each with a full batch of encoded pairs."""

    weights: Weights
    work: dict[Task, tuple[Prepared, Prepared]]
    adaptation: Adaptation | None
    devices: DeviceMesh
    per_device: int

    def encoded(self) -> Iterator[tuple[list[Task], list[tuple[Encoded, ...]]]]:
        """Each shape is encoded once for each group of tasks whose shapes fit on the device."""
        step = make_encode_step(self.weights.architecture.network(), self.devices)
        for group in self._groups():
            encoded: dict[Prepared, Encoded] = {}
            shapes = dict.fromkeys(shape for task in group for shape in self.work[task])
            for batch in self._batches(shapes, self._bucket):
                results = step(self.weights.params, self._filled([self._padded(shape) for shape in batch]))
                # Otherwise the host would run ahead, and every shape's inputs would wait on the device.
                jax.block_until_ready(next(reversed(encoded.values()), ()))
                encoded.update(zip(batch, results, strict=False))
            for tasks in self._batches(group, self.sizes):
                yield tasks, self._filled([tuple(encoded[s] for s in self.work[task]) for task in tasks])

    def adapted(self, adaptation: Adaptation) -> Iterator[tuple[list[Task], list[tuple[Encoded, ...]]]]:
        rates = np.full(adaptation.steps, adaptation.learning_rate, np.float32)
        execution = execution_on(self.devices, self.per_device * self.devices.size, "vmap")
        for tasks in self._batches(self.work, self.sizes):
            # A pair's random stream depends on the pair, and not on where in which batch it falls.
            seeds = [
                np.int32(np.random.default_rng([adaptation.seed, *task]).integers(2**31)) for task in tasks
            ]
            items = [
                (seed, *map(self._padded, self.work[task])) for seed, task in zip(seeds, tasks, strict=True)
            ]
            k = self.work[tasks[0]][0].eigenpairs
            step = make_adapt_step(
                adaptation.step_settings(self.weights.architecture, k, execution), self.devices
            )
            yield tasks, step((self.weights.params, rates), self._filled(items))

    def search(self, rows: int) -> Search:
        if self.devices.local_devices[0].platform == "cpu":
            # Beside adaptation, the whole product costs nothing.
            return Search(pruned=rows >= _FEWEST_TO_PRUNE and not self.adaptation)
        return Search(int(_BLOCK_SHARE * device_memory(self.devices)) // (4 * self.per_device))

    def sizes(self, task: Task) -> tuple[int, ...]:
        return tuple(map(self._bucket, self.work[task]))

    @cached_property
    def _shapes(self) -> list[Prepared]:
        return list({shape.key: shape for pair in self.work.values() for shape in pair}.values())

    @cached_property
    def _buckets(self) -> np.ndarray:
        return bucket_sizes(np.array([shape.size for shape in self._shapes]), 2)

    def _bucket(self, shape: Prepared) -> int:
        return int(self._buckets[np.searchsorted(self._buckets, shape.size)])

    def _padded(self, shape: Prepared) -> tuple[Shape, np.ndarray]:
        def order() -> np.ndarray:
            # The lowest eigenfunctions keep limbs apart that touch in space.
            points = np.hstack([shape.operators.vertices, 0.03 * shape.operators.basis[:, 1:13]])
            return patch_order(points, PATCH, QUARTER)

        size, architecture = self._bucket(shape), self.weights.architecture
        needs_edges = bool(architecture.model or (self.adaptation and self.adaptation.needs_edges))
        padded = padded_shape(
            shape, architecture.inputs, size, edges=needs_edges * edge_rows(self._shapes) * size
        )
        return padded, np.r_[shape.kept("patch order", order), shape.size : size].astype(np.int32)

    def _groups(self) -> Iterator[list[Task]]:
        width = 2 * self._shapes[0].eigenpairs + self.weights.architecture.features
        most = _ENCODED_SHARE * device_memory(self.devices) / (4 * width * self._buckets[-1])
        group: list[Task] = []
        shapes: set[Prepared] = set()
        for task, pair in self.work.items():
            if group and len(shapes) + len(set(pair) - shapes) > most:
                yield group
                group, shapes = [], set()
            group.append(task)
            shapes.update(pair)
        yield group

    def _batches(self, items: Iterable[T], kind: Callable[[T], Hashable]) -> Iterator[list[T]]:
        size, by_kind = self.per_device * self.devices.size, defaultdict(list)
        for item in items:
            by_kind[kind(item)].append(item)
        for alike in by_kind.values():
            yield from (alike[first : first + size] for first in range(0, len(alike), size))

    def _filled(self, batch: list[T]) -> list[T]:
        return batch + batch[-1:] * (self.per_device * self.devices.size - len(batch))
