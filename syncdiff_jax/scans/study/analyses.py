"""A Procrustes analysis as tables that R's `read.csv` takes."""

from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
from jaxtyping import Int

from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.io.sheets import save_csv
from syncdiff_jax.scans.study.shape_model.components import Components
from syncdiff_jax.scans.study.shape_model.procrustes import Forms
from syncdiff_jax.scans.study.shape_model.validation import generalisation, specificity

TABLES = ("procrustes.csv", "scores.csv", "variances.csv")
# The numbers of components at which a model is measured.
_COUNTS = (1, 2, 3, 5, 10, 20, 50)

# By column, a figure for some numbers of components.
Measures = Mapping[str, Mapping[int, float]]


def save_analysis(
    out: Path,
    prefix: str,
    sizes: Mapping[str, float],
    numbers: Int[np.ndarray, " p"],
    coordinates: Forms,
    components: Components,
    measures: Measures,
) -> None:
    """`sizes` has each specimen's centroid size by name, and `numbers` name the points."""
    variances, paths = components.variances, [out / f"{prefix}{name}" for name in TABLES]
    counts, shares = range(1, len(variances) + 1), variances / variances.sum()
    centred = coordinates - components.mean.mean(axis=0)
    save_csv(
        paths[0],
        ["name", *(f"{axis}{number}" for number in numbers for axis in "XYZ")],
        ([name, *form.ravel().tolist()] for name, form in zip(sizes, centred, strict=True)),
    )
    save_csv(
        paths[1],
        ["name", "centroid_size", *(f"PC{count}" for count in counts)],
        (
            [name, sizes[name], *scores.tolist()]
            for name, scores in zip(sizes, components.scores, strict=True)
        ),
    )
    rows = zip(counts, variances.tolist(), shares.tolist(), shares.cumsum().tolist(), strict=True)
    save_csv(
        paths[2],
        ["component", "variance", "share", "compactness", *measures],
        ([*row, *(figures.get(row[0], "NA") for figures in measures.values())] for row in rows),
    )


def surface_measures(
    coordinates: Forms, components: Components, surface_at: Callable[[int], Mesh]
) -> Measures:
    """Without one of its specimens, a model has a component less."""
    counts = [count for count in _COUNTS if count <= len(components.variances)]
    fewer = [count for count in counts if count < len(coordinates) - 1]
    general = generalisation(coordinates, surface_at, fewer).tolist() if fewer else []
    return {
        "generalisation": dict(zip(fewer, general, strict=True)),
        "specificity": dict(zip(counts, specificity(components, surface_at, counts).tolist(), strict=True)),
    }
