"""Shapes that stand in any way, for an encoder that reads positions or knows only one side."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial.transform import Rotation

from syncdiff_jax.encoder.weights import Weights
from syncdiff_jax.evaluation.features import encode_rows
from syncdiff_jax.extensions.augmented_shapes import origins_of
from syncdiff_jax.geometry.mesh import unit
from syncdiff_jax.geometry.prepared import Prepared
from syncdiff_jax.runtime import in_threads
from syncdiff_jax.scans.matching.orientation import oriented, reads_positions, sampled_cost

# In training, a shape is looked at again if its map is this much worse than the median one. It is turned
# only if that is as much better: of many poor maps one is always a little ahead, and training locks it in.
_CLEARLY = 1.1


def posed(weights: Weights, x: Prepared, y: Prepared) -> tuple[Prepared, Prepared]:
    """Y is rotated if the weights read positions. Either shape is reflected if they know only one side."""
    reflect = weights.knows_one_hand
    return oriented(weights, x, y, reflect=reflect) if reflect or reads_positions(weights) else (x, y)


def averaged_features(count: int, weights: Weights, shape: Prepared) -> Float[np.ndarray, "n d"]:
    """The mean over so many even rotations about y. An encoder of positions may misread a part in one."""

    def compute() -> np.ndarray:
        rotations = Rotation.from_rotvec(np.outer(np.arange(count) / count, [0, 2 * np.pi, 0])).as_matrix()
        return unit(np.sum([encode_rows(weights, shape.turned(r), shape.rows()) for r in rotations], axis=0))

    return shape.kept(("features", weights, shape, count), compute)


def reoriented(
    weights: Weights, shapes: Sequence[Prepared], pairs: Int[np.ndarray, "pairs 2"]
) -> tuple[Prepared, ...]:
    """Training shapes, each turned for the X of its first pair. Generated ones already stand right."""
    ys, first = np.unique(pairs[:, 1], return_index=True)
    partners = {
        y: x for y, x in zip(ys, pairs[first, 0], strict=True) if x != y and origins_of(shapes[y]) is None
    }

    def cost(index: int, shape: Prepared) -> float:
        return sampled_cost(weights, shapes[partners[index]], shape)

    def settled(index: int) -> Prepared:
        turned = oriented(weights, shapes[partners[index]], shapes[index])[1]
        return turned if _CLEARLY * cost(index, turned) < costs[index] else shapes[index]

    costs = dict(zip(partners, in_threads(lambda index: cost(index, shapes[index]), partners), strict=True))
    suspects = [index for index in costs if costs[index] > _CLEARLY * np.median(list(costs.values()))]
    found = dict(zip(suspects, in_threads(settled, suspects), strict=True))
    return tuple(found.get(index, shape) for index, shape in enumerate(shapes))
