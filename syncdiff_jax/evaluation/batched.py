"""Pairs through the compiled steps, in padded batches. Between the steps, everything stays on the device."""

from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice
from typing import TypeVar

import jax
import numpy as np
from jax.sharding import Mesh as DeviceMesh

from syncdiff_jax.core.conversion import PointMaps, Task
from syncdiff_jax.core.nearest_rows import PATCH, QUARTER, Search
from syncdiff_jax.core.shape import Shape
from syncdiff_jax.data.batches import SAMPLINGS, Batches, Request
from syncdiff_jax.data.padding import bucket_sizes, edge_rows, padded_shape, stacked
from syncdiff_jax.encoder.weights import Weights
from syncdiff_jax.errors import InputError
from syncdiff_jax.evaluation.compiled import (
    Encoded,
    Matcher,
    make_adapt_step,
    make_encode_step,
    make_match_step,
)
from syncdiff_jax.evaluation.inference import Inference, Matched
from syncdiff_jax.geometry.nearest import patch_order
from syncdiff_jax.geometry.prepared import Prepared
from syncdiff_jax.runtime import in_threads, worker_count
from syncdiff_jax.training.adaptation import Adaptation
from syncdiff_jax.training.devices import device_memory, execution_on, local_mesh

T = TypeVar("T")
U = TypeVar("U")
_Batch = tuple[list[Task], list[tuple[Encoded, ...]]]

# Of a device's memory: for the encoded shapes, and for one block of a product. A CPU also holds their meshes.
_ENCODED_SHARE, _BLOCK_SHARE = 1 / 8, 1 / 64
# Below this many rows, a pruned search would visit most patches anyway.
_FEWEST_TO_PRUNE = 2048
# Batches that are under way at once. The arrays of each are on the device.
_AHEAD, _BATCHES_PER_CORE = 2, 16


def match_in_batches(
    settings: Inference, weights: Weights, work: dict[Task, tuple[Prepared, Prepared]]
) -> Iterator[Matched]:
    devices = local_mesh(len(work))
    batcher = _Batcher(
        settings, weights, work, devices, min(settings.batch_size, -(-len(work) // devices.size))
    )
    batches = batcher.adapted(settings.adaptation) if settings.adaptation else batcher.encoded()
    for tasks, results in batcher.each(lambda batch: (batch[0], batcher.matched(*batch)), batches):
        for task, (*both, features) in zip(tasks, jax.device_get(results), strict=False):
            x, y = work[task]
            final, unrefined = (PointMaps(m.y_to_x[: y.size], m.x_to_y[: x.size]) for m in both)
            for found, shape in zip(unrefined, (x, y), strict=True):
                if found.min() < 0 or found.max() >= shape.size:
                    raise InputError(
                        f"{shape.name}: predict chose a row that is no vertex. Padding has no `weight`"
                    )
            yield Matched(
                task, final, unrefined, tuple(f[: s.size] for f, s in zip(features, (x, y), strict=False))
            )


def _ahead(step: Callable[[T], U], items: Iterable[T]) -> Iterator[U]:
    """`map`, in which the device works on later items while the host waits for the oldest."""
    started: deque[U] = deque()
    for item in items:
        started.append(step(item))
        if len(started) > _AHEAD:
            yield jax.block_until_ready(started.popleft())
    yield from started


def _side_by_side(step: Callable[[T], U], items: Iterable[T]) -> Iterator[U]:
    """`map` with an item for each core, since the products of a pruned search are too small to share."""
    items = iter(items)
    while some := list(islice(items, _BATCHES_PER_CORE * worker_count())):
        yield from in_threads(lambda item: jax.block_until_ready(step(item)), some)


@dataclass(frozen=True, eq=False)
class _Batcher:
    """Gives batches of tasks, each with a full batch of encoded pairs."""

    settings: Inference
    weights: Weights
    work: dict[Task, tuple[Prepared, Prepared]]
    devices: DeviceMesh
    per_device: int

    def each(self, step: Callable[[T], U], items: Iterable[T]) -> Iterator[U]:
        # Collectives and batched LAPACK calls can deadlock when two programs run at once.
        may_hang = self.devices.size > 1 or self.settings.adaptation or self.weights.architecture.model
        return (_side_by_side if self._prunes and not may_hang else _ahead)(step, items)

    def matched(self, tasks: list[Task], pairs: list[tuple[Encoded, ...]]) -> list[tuple]:
        settings, search = self.settings, self._search(min(self.sizes(tasks[0])))
        own = self.weights.architecture.pair_module, settings.predict, settings.objective
        matcher = Matcher(settings.conversion, search, bool(settings.overlap), *own)
        try:
            return make_match_step(matcher, self.devices)((), pairs)
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError):
            if not settings.predict:
                raise
        # A prediction that is written in NumPy gets each pair's own arrays, without padding.
        sides = (zip(pair, self.work[task], strict=True) for task, pair in zip(tasks, pairs, strict=False))
        return [matcher((), tuple(_unpadded(*side) for side in each)) for each in sides]

    def encoded(self) -> Iterator[_Batch]:
        """Each shape is encoded once for each group of tasks whose shapes fit on the device."""
        step = make_encode_step(self.weights.architecture.network(), self.devices, self._is_whole)

        def encode(batch: list[Prepared]) -> list[Encoded]:
            padded = self._filled([self._padded(shape) for shape in batch])
            return step(self.weights.params, padded)[: len(batch)]

        for group in self._groups():
            shapes = dict.fromkeys(shape for task in group for shape in self.work[task])
            batches = list(self._batches(shapes, self._bucket))
            encoded = dict(zip(chain(*batches), chain(*self.each(encode, batches)), strict=True))
            for tasks in self._batches(group, self.sizes):
                yield tasks, self._filled([tuple(encoded[s] for s in self.work[task]) for task in tasks])

    def adapted(self, adaptation: Adaptation) -> Iterator[_Batch]:
        rates = np.full(adaptation.steps, adaptation.learning_rate, np.float32)
        execution = execution_on(self.devices, self.per_device * self.devices.size, "vmap")
        for tasks in self._batches(self.work, self.sizes):
            # A pair's random stream depends on the pair, and not on where in which batch it falls.
            seeds = [
                np.int32(np.random.default_rng([adaptation.seed, *task]).integers(2**31)) for task in tasks
            ]
            k = self.work[tasks[0]][0].eigenpairs
            items = [
                (seed, self._samples(task, adaptation), *map(self._padded, self.work[task]))
                for seed, task in zip(seeds, tasks, strict=True)
            ]
            step = make_adapt_step(
                adaptation.step_settings(self.weights.architecture, k, execution),
                self.devices,
                self._is_whole,
            )
            yield tasks, step((self.weights.params, rates), self._filled(items))

    def _search(self, rows: int) -> Search:
        if self.devices.local_devices[0].platform == "cpu":
            return Search(pruned=self._prunes and rows >= _FEWEST_TO_PRUNE)
        return Search(int(_BLOCK_SHARE * device_memory(self.devices)) // (4 * self.per_device))

    def sizes(self, task: Task) -> tuple[int, ...]:
        return tuple(map(self._bucket, self.work[task]))

    @property
    def _prunes(self) -> bool:
        return self.devices.local_devices[0].platform == "cpu" and not self._is_whole

    @property
    def _is_whole(self) -> bool:
        """Code of one's own, and the overlap, read a shape as it is. The pruned search sorts its rows."""
        return bool(self.settings.objective or self.settings.overlap or self.weights.architecture.pair_model)

    def _samples(self, task: Task, adaptation: Adaptation) -> tuple[Shape, ...] | None:
        if not (count := adaptation.samples):
            return None
        batches = Batches(self.work[task], np.array([(0, 1)]), 1, 0, self.weights.architecture.inputs)
        request = Request(count, adaptation.eigenpairs(batches.shapes[0].eigenpairs))
        return tuple(
            stacked([batches.entry(side * SAMPLINGS + each, request) for each in range(SAMPLINGS)])
            for side in (0, 1)
        )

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

        size, architecture, adaptation = (
            self._bucket(shape),
            self.weights.architecture,
            self.settings.adaptation,
        )
        needs_edges = self._is_whole or bool(
            architecture.model or (adaptation and adaptation.objective.needs_edges)
        )
        padded = padded_shape(
            shape, architecture.inputs, size, edges=needs_edges * edge_rows(self._shapes) * size
        )
        return padded, np.r_[shape.kept("patch order", order), shape.size : size].astype(np.int32)

    def _groups(self) -> Iterator[list[Task]]:
        width = (4 if self._is_whole else 2) * self._shapes[0].eigenpairs + self.weights.architecture.features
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


def _unpadded(encoded: Encoded, prepared: Prepared) -> Encoded:
    shape, operators = encoded.shape, prepared.operators
    own = {name: getattr(operators, name) for name in ("eigenvalues", "edges", "edge_weights", "faces")}
    rows = jax.tree.map(lambda leaf: leaf[: prepared.size], shape)._replace(**jax.device_put(own))
    return encoded._replace(shape=rows, features=encoded.features[: prepared.size])
