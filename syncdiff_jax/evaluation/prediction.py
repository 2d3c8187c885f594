"""Maps for many pairs: each shape is encoded once, and one match serves a pair and its reverse."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial.transform import Rotation

from syncdiff_jax.core.conversion import Conversion, PointMaps, Task
from syncdiff_jax.encoder.host import unit_length
from syncdiff_jax.encoder.weights import Weights
from syncdiff_jax.evaluation.features import encode_rows
from syncdiff_jax.evaluation.host_maps import converted_maps, overlap_of
from syncdiff_jax.geometry.nearest import Cells, Patches, cells_of, patches_of
from syncdiff_jax.geometry.prepared import Prepared
from syncdiff_jax.runtime import in_threads, progress
from syncdiff_jax.scans.matching.orientation import oriented, reads_positions

if TYPE_CHECKING:
    from syncdiff_jax.training.adaptation import Adaptation


@dataclass(frozen=True)
class Inference:
    """How weights and two shapes become maps.

    Attributes:
        orient: search for Y's turn if the weights read positions, and for its hand if they know only one.
        batch_size: pairs on each device at once, in compiled steps.
        compiled: use those steps, as accelerators should. Adaptation always does.
        slack, temperature: those of `core.overlap.overlap`. With no slack, no overlap is predicted.
        headings: see `unit_features`. The compiled steps take one.
    """

    conversion: Conversion = Conversion()
    orient: bool = False
    adaptation: "Adaptation | None" = None
    batch_size: int = 1
    compiled: bool = False
    slack: float = 0.0
    temperature: float = 0.07
    headings: int = 1


class Prediction(NamedTuple):
    """A pair's maps, between the working meshes' vertices or, for scoring, between the files'."""

    y_to_x: Int[np.ndarray, " ny"]
    x_to_y: Int[np.ndarray, " nx"] | None
    unrefined_y_to_x: Int[np.ndarray, " ny"]
    mirrored: bool = False
    overlap_y: Float[np.ndarray, " ny"] | None = None


def predict(
    settings: Inference, weights: Weights, shapes: Sequence[Prepared], pairs: Sequence[Task]
) -> list[Prediction]:
    """The maps of each pair (X, Y) of `shapes`."""
    reflects = settings.orient and weights.knows_one_hand
    orients = reflects or (settings.orient and reads_positions(weights))
    # Adapting and orienting are not symmetric in X and Y, so there a pair and its reverse are two tasks.
    tasks = sorted(set(pairs) if settings.adaptation or orients else {(min(p), max(p)) for p in pairs})

    def standing(pair: Task) -> tuple[Prepared, Prepared]:
        x, y = shapes[pair[0]], shapes[pair[1]]
        return oriented(weights, x, y, reflect=reflects) if orients else (x, y)

    work = dict(zip(tasks, in_threads(standing, tasks), strict=True))
    if work and (settings.compiled or settings.adaptation):
        from syncdiff_jax.evaluation.batched import match_in_batches

        results = match_in_batches(
            weights, work, settings.conversion, settings.batch_size, settings.adaptation
        )
    else:
        results = _match_on_host(settings, weights, work)
    found: dict[Task, Prediction] = {}
    for (x, y), final, unrefined in progress(
        results, desc="matching", total=len(tasks), unit="pair", delay=3
    ):
        mirrored = work[x, y][0].is_reflected != work[x, y][1].is_reflected
        found.setdefault((y, x), Prediction(final.x_to_y, final.y_to_x, unrefined.x_to_y, mirrored))
        found[x, y] = Prediction(final.y_to_x, final.x_to_y, unrefined.y_to_x, mirrored)

    def with_overlap(pair: Task) -> Prediction:
        x, y = work.get(pair) or work[pair[::-1]][::-1]
        on_y, on_x = (unit_features(weights, shape, settings.headings) for shape in (y, x))
        overlap = overlap_of(on_y, on_x, x.operators.mass, settings.slack, settings.temperature)
        return found[pair]._replace(overlap_y=overlap)

    return list(in_threads(with_overlap, pairs)) if settings.slack else [found[pair] for pair in pairs]


def unit_features(weights: Weights, shape: Prepared, headings: int = 1) -> Float[np.ndarray, "n d"]:
    """The mean over so many even turns about y. An encoder of positions may misread a part at one of them."""

    def compute() -> np.ndarray:
        if headings == 1:
            return encode_rows(weights, shape, shape.rows())
        turns = Rotation.from_rotvec(np.outer(np.arange(headings) / headings, [0, 2 * np.pi, 0])).as_matrix()
        return unit_length(
            np.sum([encode_rows(weights, shape.turned(t), shape.rows()) for t in turns], axis=0)
        )

    # Both are hashed by identity, and the key keeps them alive.
    return shape.kept(("features", weights, shape, headings), compute)


def _match_on_host(
    settings: Inference, weights: Weights, work: dict[Task, tuple[Prepared, Prepared]]
) -> Iterator[tuple[Task, PointMaps, PointMaps]]:
    def features(shape: Prepared) -> Float[np.ndarray, "n d"]:
        return unit_features(weights, shape, settings.headings)

    def cells(shape: Prepared) -> Cells:
        return shape.kept(("cells", weights, shape, settings.headings), lambda: cells_of(features(shape)))

    def patches(shape: Prepared) -> Patches:
        return shape.kept("patches", lambda: patches_of(shape.operators.vertices, shape.operators.edges))

    def match(pair: Task) -> tuple[Task, PointMaps, PointMaps]:
        x, y = work[pair]
        indexes = (cells(x), cells(y)), (patches(x), patches(y))
        return pair, *converted_maps(
            x.rows(), y.rows(), features(x), features(y), settings.conversion, *indexes
        )

    return in_threads(match, work)
