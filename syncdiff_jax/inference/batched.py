"""Pairs through the compiled steps, in padded batches."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from syncdiff_jax.core.conversion import Conversion, PointMaps
from syncdiff_jax.core.shape import Shape
from syncdiff_jax.data.padding import bucket_sizes, edge_rows, padded_shape, stack_shapes
from syncdiff_jax.encoder.weights import Weights
from syncdiff_jax.geometry.prepared import Prepared
from syncdiff_jax.inference.compiled import make_adapt_step, make_encode_step, make_match_step
from syncdiff_jax.training.adaptation import Adaptation
from syncdiff_jax.training.devices import local_mesh

Task = TypeVar("Task", bound=tuple)


def match_in_batches(
    weights: Weights,
    work: dict[Task, tuple[Prepared, Prepared]],
    conversion: Conversion,
    batch_size: int,
    adaptation: Adaptation | None,
) -> Iterator[tuple[Task, PointMaps, PointMaps]]:
    """Yields each pair's maps after refinement and before it, while the next batch is being computed."""
    devices = local_mesh(len(work))
    batch_size = min(batch_size, -(-len(work) // devices.size)) * devices.size
    shapes = list({shape.key: shape for pair in work.values() for shape in pair}.values())
    buckets = bucket_sizes(np.array([shape.size for shape in shapes]), 2)
    edges = edge_rows(shapes) if weights.architecture.model or (adaptation and adaptation.needs_edges) else 0

    def bucket(shape: Prepared) -> int:
        return int(buckets[np.searchsorted(buckets, shape.size)])

    def padded(shape: Prepared) -> Shape:
        return padded_shape(shape, weights.architecture.inputs, bucket(shape), edges=edges * bucket(shape))

    def features(shape: Prepared) -> np.ndarray:
        def encode() -> np.ndarray:
            step = make_encode_step(weights.architecture.network(), local_mesh(1))
            return np.asarray(step(weights.params, stack_shapes([padded(shape)])))[0]

        return shape.kept((weights, shape, bucket(shape)), encode)

    def start(batch: list[Task]) -> Any:
        batch = batch + batch[-1:] * (batch_size - len(batch))
        sides = list(zip(*(work[pair] for pair in batch), strict=True))
        x, y = (stack_shapes([padded(shape) for shape in side]) for side in sides)
        if adaptation:
            # A pair's random stream depends on the pair, and not on where in which batch it falls.
            seeds = [np.random.default_rng([adaptation.seed, *pair]).integers(2**31) for pair in batch]
            rates = np.full(adaptation.steps, adaptation.learning_rate, np.float32)
            step = make_adapt_step(adaptation.step_settings(weights.architecture, x.basis.shape[-1]), devices)
            encoded: Any = step((weights.params, rates), np.array(seeds, np.int32), x, y)
        else:
            encoded = [np.stack([features(shape) for shape in side]) for side in sides]
        return make_match_step(conversion, devices)((), x, y, *encoded)

    def finish(batch: list[Task], started: Any) -> Iterator[tuple[Task, PointMaps, PointMaps]]:
        both = jax.device_get(started)
        for slot, pair in enumerate(batch):
            x, y = work[pair]
            final, unrefined = (PointMaps(m.y_to_x[slot, : y.size], m.x_to_y[slot, : x.size]) for m in both)
            yield pair, final, unrefined

    by_size = defaultdict(list)
    for pair, (x, y) in work.items():
        by_size[bucket(x), bucket(y)].append(pair)
    waiting: Iterator[tuple[Task, PointMaps, PointMaps]] = iter(())
    for pairs in by_size.values():
        for batch in (pairs[first : first + batch_size] for first in range(0, len(pairs), batch_size)):
            started = start(batch)
            yield from waiting
            waiting = finish(batch, started)
    yield from waiting
