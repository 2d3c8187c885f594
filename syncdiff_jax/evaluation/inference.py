"""How weights and two shapes become maps, and what comes out."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from syncdiff_jax.core.conversion import Conversion, PointMaps, Task
from syncdiff_jax.geometry.prepared import Prepared

if TYPE_CHECKING:
    from syncdiff_jax.core.losses import Objective
    from syncdiff_jax.training.adaptation import Adaptation


@dataclass(frozen=True)
class Inference:
    """How weights and two shapes become maps.

    Attributes:
        batch_size: pairs on each device at once, in compiled steps.
        compiled: use those steps, as accelerators should. Adaptation and code of one's own always do.
        pose, features, overlap, predict: see `Method`.
        objective: makes the `Pair` that `predict` and a soft map of one's own read.
    """

    conversion: Conversion = Conversion()
    adaptation: "Adaptation | None" = None
    batch_size: int = 1
    compiled: bool = False
    pose: Callable[..., tuple[Prepared, Prepared]] | None = None
    features: Callable[..., np.ndarray] | None = None
    overlap: Callable[..., np.ndarray] | None = None
    predict: Callable[..., Any] | None = None
    objective: "Objective | None" = None


class Matched(NamedTuple):
    """A pair's maps after refinement and before it. The unit features are there if an overlap needs them."""

    task: Task
    final: PointMaps
    unrefined: PointMaps
    features: tuple[np.ndarray, ...] = ()


class Prediction(NamedTuple):
    """A pair's maps, between the working meshes' vertices or, for scoring, between the files'."""

    y_to_x: Int[np.ndarray, " ny"]
    x_to_y: Int[np.ndarray, " nx"] | None
    unrefined_y_to_x: Int[np.ndarray, " ny"]
    mirrored: bool = False
    overlap_y: Float[np.ndarray, " ny"] | None = None
