"""How good a model is (Davies 2002), by distances to the specimens' surfaces.

Distances between corresponding points would reward a registration that ignores the shapes.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.surface_points import closest_points
from syncdiff_jax.scans.study.shape_model.components import Components, principal_components
from syncdiff_jax.scans.study.shape_model.procrustes import Forms

# They keep the time linear in the number of specimens.
_MOST_LEFT_OUT, _DRAWS, _MOST_POINTS = 12, 24, 200


def generalisation(
    coordinates: Forms, surface_at: Callable[[int], Mesh], counts: Sequence[int]
) -> Float[np.ndarray, " counts"]:
    """The mean distance of a specimen that is left out from its fit by so many of the others' components."""
    rows, gaps = np.unique(np.linspace(0, len(coordinates) - 1, _MOST_LEFT_OUT).round().astype(int)), []
    for row in rows:
        others = principal_components(np.delete(coordinates, row, axis=0))
        scores = np.tensordot(others.axes, coordinates[row] - others.mean, 2)
        fits = [others.mean + np.tensordot(scores[:count], others.axes[:count], 1) for count in counts]
        gaps.append(_gaps(np.array(fits), surface_at(row)))
    return np.mean(gaps, axis=0)


def specificity(
    components: Components, surface_at: Callable[[int], Mesh], counts: Sequence[int]
) -> Float[np.ndarray, " counts"]:
    """The mean distance of a random shape of so many components from the specimen that is most like it."""
    deviations = np.sqrt(components.variances)
    draws, nearest = (
        np.random.default_rng(0).normal(size=(_DRAWS, len(deviations))) * deviations,
        defaultdict(list),
    )
    for column, count in enumerate(counts):
        for scores in draws * (np.arange(len(deviations)) < count):
            nearest[np.linalg.norm(components.scores - scores, axis=1).argmin()].append((column, scores))
    totals = np.zeros(len(counts))
    for row, drawn in nearest.items():
        columns, scores = map(np.array, zip(*drawn, strict=True))
        forms = components.mean + np.tensordot(scores, components.axes, 1)
        np.add.at(totals, columns, _gaps(forms, surface_at(int(row))))
    return totals / _DRAWS


def _gaps(forms: Forms, surface: Mesh) -> Float[np.ndarray, " forms"]:
    """Any first few of a form's points are evenly spread."""
    points = forms[:, :_MOST_POINTS].reshape(-1, 3)
    gaps = np.linalg.norm(closest_points(surface, points).blend(surface.vertices) - points, axis=1)
    return gaps.reshape(len(forms), -1).mean(axis=1)
