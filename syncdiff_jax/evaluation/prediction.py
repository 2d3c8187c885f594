"""Maps for many pairs: each shape is encoded once, and one match serves a pair and its reverse."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from jaxtyping import Float

from syncdiff_jax.core.conversion import Task
from syncdiff_jax.encoder.weights import Weights
from syncdiff_jax.evaluation.features import encode_rows
from syncdiff_jax.evaluation.host_maps import converted_maps
from syncdiff_jax.evaluation.inference import Inference, Matched, Prediction
from syncdiff_jax.geometry.nearest import Cells, Patches, cells_of, patches_of
from syncdiff_jax.geometry.prepared import Prepared
from syncdiff_jax.runtime import in_threads, progress


def predict(
    settings: Inference, weights: Weights, shapes: Sequence[Prepared], pairs: Sequence[Task]
) -> list[Prediction]:
    """The maps of each pair (X, Y) of `shapes`."""
    # These treat X and Y differently, so a pair and its reverse are then two tasks.
    own_maps = settings.objective and (settings.objective.soft_map or settings.objective.solver)
    is_ordered = settings.adaptation or settings.pose or own_maps or weights.architecture.pair_model
    tasks = sorted(set(pairs) if is_ordered else {(min(pair), max(pair)) for pair in pairs})

    def posed(pair: Task) -> tuple[Prepared, Prepared]:
        x, y = shapes[pair[0]], shapes[pair[1]]
        return settings.pose(weights, x, y) if settings.pose else (x, y)

    work = dict(zip(tasks, in_threads(posed, tasks), strict=True))
    if work and (settings.compiled or settings.adaptation):
        from syncdiff_jax.evaluation.batched import match_in_batches

        results = match_in_batches(settings, weights, work)
    else:
        results = _match_on_host(settings, weights, work)
    found: dict[Task, Prediction] = {}
    for task, final, unrefined, features in progress(
        results, desc="matching", total=len(tasks), unit="pair", delay=3
    ):
        x, y = work[task]
        mirrored, on_x, on_y = x.is_reflected != y.is_reflected, None, None
        if settings.overlap:
            on_x = settings.overlap(features[0], features[1], y.operators.mass)
            on_y = settings.overlap(features[1], features[0], x.operators.mass)
        found.setdefault(task[::-1], Prediction(final.x_to_y, final.y_to_x, unrefined.x_to_y, mirrored, on_x))
        found[task] = Prediction(final.y_to_x, final.x_to_y, unrefined.y_to_x, mirrored, on_y)
    return [found[pair] for pair in pairs]


def unit_features(weights: Weights, shape: Prepared) -> Float[np.ndarray, "n d"]:
    # Both are hashed by identity, and the key keeps them alive.
    return shape.kept(("features", weights, shape), lambda: encode_rows(weights, shape, shape.rows()))


def _match_on_host(
    settings: Inference, weights: Weights, work: dict[Task, tuple[Prepared, Prepared]]
) -> Iterator[Matched]:
    features = partial(settings.features or unit_features, weights)

    def cells(shape: Prepared) -> Cells:
        return shape.kept(("cells", weights, shape, settings.features), lambda: cells_of(features(shape)))

    def patches(shape: Prepared) -> Patches:
        return shape.kept("patches", lambda: patches_of(shape.operators.vertices, shape.operators.edges))

    def match(task: Task) -> Matched:
        x, y = work[task]
        units, indexes = (features(x), features(y)), ((cells(x), cells(y)), (patches(x), patches(y)))
        return Matched(
            task, *converted_maps(x.rows(), y.rows(), *units, settings.conversion, *indexes), units
        )

    return in_threads(match, work)
