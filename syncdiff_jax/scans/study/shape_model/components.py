"""Principal components of shape: a point distribution model (Cootes et al. 1995)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from syncdiff_jax.scans.study.shape_model.procrustes import Consensus, Form, Forms, centroid_size, consensus

Vertices = Float[np.ndarray, "n 3"]
# Each is as large as a mesh. The variances and the scores cover the later ones too.
_MOST_MODES = 60
# Variation below this share of the forms' size is rounding.
_NOISE = 1e-7


@dataclass(frozen=True, eq=False)
class Components:
    """Forms are `mean + scores · axes`, with orthonormal axes and the largest variance first."""

    mean: Form
    axes: Float[np.ndarray, "c p 3"]
    scores: Float[np.ndarray, "specimens c"]
    variances: Float[np.ndarray, " c"]


def principal_components(coordinates: Forms) -> Components:
    mean = coordinates.mean(axis=0)
    left, sizes, axes = np.linalg.svd((coordinates - mean).reshape(len(coordinates), -1), full_matrices=False)
    count = np.count_nonzero(
        sizes[: len(coordinates) - 1] > _NOISE * np.linalg.norm(mean - mean.mean(axis=0))
    )
    # An axis has no direction of its own. This one does not depend on the specimens' order.
    signs = np.sign(axes[np.arange(count), np.abs(axes[:count]).argmax(axis=1)])
    return Components(
        mean,
        (signs[:, None] * axes[:count]).reshape(count, *mean.shape),
        left[:, :count] * sizes[:count] * signs,
        sizes[:count] ** 2 / max(len(coordinates) - 1, 1),
    )


@dataclass(frozen=True, eq=False)
class ShapeModel:
    """Shapes are `mean + scores · modes`. The vertices `points` are analysed, and the others follow.

    `size_spread` is the deviation of the specimens' log sizes, unless the modes hold that.
    """

    mean: Vertices
    modes: Float[np.ndarray, "m n 3"]
    variances: Float[np.ndarray, " c"]
    points: Int[np.ndarray, " p"]
    keeps_size: bool
    size_spread: float = 0.0

    @property
    def consensus(self) -> Consensus:
        return Consensus(self.mean[self.points], self.keeps_size)

    def scores(self, vertices: Vertices) -> Float[np.ndarray, " m"]:
        """Of a whole shape of the model's side, in any place."""
        offsets = self.consensus.coordinates(vertices[self.points]) - self.mean[self.points]
        return np.tensordot(self.modes[:, self.points], offsets, 2)


def build_model(
    shape_at: Callable[[int], Vertices],
    count: int,
    points: Int[np.ndarray, " p"],
    like: Vertices,
    keeps_size: bool = False,
) -> tuple[ShapeModel, Forms, Components]:
    """Also gives the Procrustes coordinates of `points`. Only one whole shape is in memory at a time.

    Args:
        shape_at: gives each of `count` shapes, all of one side.
        like: the mean stands where this does.
    """
    forms = np.array([shape_at(index)[points] for index in range(count)])
    found = consensus(forms, like[points], keeps_size)
    coordinates = np.array([found.coordinates(form) for form in forms])
    components = principal_components(coordinates)
    # Each axis is a weighted sum of the specimens, and the same sum of their other vertices extends it.
    weights = (components.scores / components.variances / max(count - 1, 1))[:, :_MOST_MODES]
    centre, cosines = found.mean.mean(axis=0), np.empty(count)
    mean, modes = np.zeros(like.shape), np.zeros((weights.shape[1], *like.shape))
    for index, form in enumerate(forms):
        placed = found.placing(form)(shape_at(index))
        cosines[index] = found.cosine(placed[points])
        mean += placed - centre
        for mode, weight in zip(modes, weights[index], strict=True):
            mode += weight * (placed - centre)
    mean /= cosines.sum()
    for mode, share in zip(modes, cosines @ weights, strict=True):
        mode -= share * mean
    spread = 0.0 if keeps_size else float(np.std([np.log(centroid_size(form)) for form in forms]))
    model = ShapeModel(
        mean + centre, modes.astype(np.float32), components.variances, points, keeps_size, spread
    )
    return model, coordinates, components
