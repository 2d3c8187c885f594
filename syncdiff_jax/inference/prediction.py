"""Maps for many pairs: each shape is encoded once, and one match serves a pair and its reverse."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int
from ml_collections import ConfigDict

from syncdiff_jax.config.resolve import conversion_of, objective_of
from syncdiff_jax.core.shape import Shape
from syncdiff_jax.data.padding import bucket_sizes, stack_shapes
from syncdiff_jax.data.store import ShapeStore
from syncdiff_jax.encoder.weights import Weights
from syncdiff_jax.geometry.descriptors import VECTOR_CHANNELS, turn_vectors
from syncdiff_jax.inference.compiled import make_adapt_step, make_encode_step, make_match_step
from syncdiff_jax.inference.orientation import TURNS, best_turns
from syncdiff_jax.runtime import progress
from syncdiff_jax.training.devices import local_mesh
from syncdiff_jax.training.step import StepSettings

Pair = tuple[int, int]


class Prediction(NamedTuple):
    """A pair's maps, between the vertices of the store's meshes."""

    y_to_x: Int[np.ndarray, " ny"]
    x_to_y: Int[np.ndarray, " nx"]
    unrefined_y_to_x: Int[np.ndarray, " ny"]


def own_share(pairs: Sequence[Pair]) -> list[int]:
    """The positions of the pairs that this host matches. A pair and its reverse go to the same host."""
    unordered = sorted({tuple(sorted(pair)) for pair in pairs})
    bounds = list(pairwise(np.linspace(0, len(unordered), jax.process_count() + 1).astype(int)))
    own = set(unordered[slice(*bounds[jax.process_index()])])
    return [position for position, pair in enumerate(pairs) if tuple(sorted(pair)) in own]


def predict(
    config: ConfigDict, weights: Weights, store: ShapeStore, pairs: Sequence[Pair]
) -> list[Prediction]:
    """The maps of each pair (X, Y) of `store`, by the options under `config.eval`."""
    if not pairs:
        return []
    # Adapting and orienting are not symmetric in X and Y, so there a pair and its reverse are two tasks.
    ordered = config.eval.adapt_steps or _orients(config, weights)
    tasks = sorted(set(pairs) if ordered else {(min(pair), max(pair)) for pair in pairs})
    found: dict[Pair, Prediction] = {}
    with progress(desc="matching", total=len(tasks), unit="pair", delay=3) as bar:
        for batch, (final, unrefined) in _Matcher(config, weights, store, tasks).run():
            for slot, (x, y) in enumerate(batch):
                on_x, on_y = (slot, slice(store.sizes[x])), (slot, slice(store.sizes[y]))
                y_to_x, x_to_y = final.y_to_x[on_y], final.x_to_y[on_x]
                found.setdefault((y, x), Prediction(x_to_y, y_to_x, unrefined.x_to_y[on_x]))
                found[x, y] = Prediction(y_to_x, x_to_y, unrefined.y_to_x[on_y])
            bar.update(len(batch))
    return [found[pair] for pair in pairs]


def _orients(config: ConfigDict, weights: Weights) -> bool:
    return config.eval.orient and weights.architecture.inputs in VECTOR_CHANNELS


class _Matcher:
    def __init__(self, config: ConfigDict, weights: Weights, store: ShapeStore, tasks: list[Pair]) -> None:
        self._config, self._weights, self._store, self._tasks = config, weights, store, tasks
        self._devices = local_mesh(len(tasks))
        self._batch_size = (
            min(config.eval.batch_size, -(-len(tasks) // self._devices.size)) * self._devices.size
        )
        buckets = bucket_sizes(store.sizes[np.unique(tasks)], 2)
        self._padded = buckets[np.searchsorted(buckets, store.sizes).clip(max=len(buckets) - 1)].tolist()
        self._network = weights.architecture.network()
        # Marks what this matcher keeps in the store's memory, since features depend on the weights.
        self._token = object()

    def run(self) -> Iterator[tuple[list[Pair], Any]]:
        """Yields each batch with its maps, while the next one is being computed."""
        by_size = defaultdict(list)
        for x, y in self._tasks:
            by_size[self._padded[x], self._padded[y]].append((x, y))
        waiting = None
        for tasks in by_size.values():
            for first in range(0, len(tasks), self._batch_size):
                batch = tasks[first : first + self._batch_size]
                started = batch, self._match(batch + batch[-1:] * (self._batch_size - len(batch)))
                if waiting:
                    yield waiting[0], jax.device_get(waiting[1])
                waiting = started
        if waiting:
            yield waiting[0], jax.device_get(waiting[1])

    def _match(self, batch: list[Pair]) -> Any:
        sides = [(x, None) for x, _ in batch], [(y, self._turn(x, y)) for x, y in batch]
        x, y = (stack_shapes([self._shape(*item) for item in side]) for side in sides)
        if self._config.eval.adapt_steps:
            features = self._adapted_features(batch, x, y)
        else:
            features = [np.stack([self._features(*item) for item in side]) for side in sides]
        return make_match_step(conversion_of(self._config), self._devices)((), x, y, *features)

    def _turn(self, x: int, y: int) -> int | None:
        if not _orients(self._config, self._weights):
            return None
        is_part = self._config.loss.partial
        _, turn_y = best_turns(self._weights, self._store, x, y, turn_x=False, is_part=is_part)
        return turn_y

    def _shape(self, index: int, turn: int | None) -> Shape:
        edges = bool(self._config.eval.adapt_steps) and self._adaptation().objective.needs_edges
        inputs, size = self._weights.architecture.inputs, self._padded[index]
        shape = self._store.memory.get(
            (self._token, "shape", index), lambda: self._store.shape(index, inputs, size, edges=edges)
        )
        return (
            shape if turn is None else shape._replace(inputs=turn_vectors(shape.inputs, inputs, TURNS[turn]))
        )

    def _features(self, index: int, turn: int | None) -> np.ndarray:
        def encode() -> np.ndarray:
            step = make_encode_step(self._network, local_mesh(1))
            return np.asarray(step(self._weights.params, stack_shapes([self._shape(index, turn)])))[0]

        return self._store.memory.get((self._token, "features", index, turn), encode)

    def _adaptation(self) -> StepSettings:
        objective = objective_of(self._config, dirichlet=self._config.eval.adapt_dirichlet, origin=0.0)
        network = self._weights.architecture.network(mixed_precision=objective.mixed_precision)
        return StepSettings(network, objective, self._store.eigenpairs, self._config.train.clip_norm)

    def _adapted_features(self, batch: list[Pair], x: Shape, y: Shape) -> Any:
        options = self._config.eval
        rates = np.full(options.adapt_steps, options.adapt_learning_rate, np.float32)
        # A pair's random stream depends on the pair, and not on where in which batch it falls.
        seeds = [np.random.default_rng([self._config.seed, *pair]).integers(2**31) for pair in batch]
        step = make_adapt_step(self._adaptation(), self._devices)
        return step((self._weights.params, rates), np.array(seeds, np.int32), x, y)
