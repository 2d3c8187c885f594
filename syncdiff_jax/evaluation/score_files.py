"""An evaluation's files: its metrics, each pair's figures, the PCK curve, a picture and the maps."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from syncdiff_jax.data.dataset import Split
from syncdiff_jax.data.loaded import working_map
from syncdiff_jax.evaluation.figures import Curves, plot_pck
from syncdiff_jax.evaluation.inference import Prediction
from syncdiff_jax.evaluation.map_files import SAVED_MAPS, map_paths, map_text
from syncdiff_jax.evaluation.metrics import Scores
from syncdiff_jax.evaluation.pictures.plots import save_preview
from syncdiff_jax.evaluation.runs import EXAMPLE_FILE, METRICS_FILE, PAIRS_FILE
from syncdiff_jax.geometry.prepared import Prepared
from syncdiff_jax.io.files import write_text
from syncdiff_jax.io.ownership import OutputFolder
from syncdiff_jax.io.sheets import save_csv
from syncdiff_jax.runtime import is_lead

RESULT_FILES = (METRICS_FILE, PAIRS_FILE, "pck.png", "transfer.png", EXAMPLE_FILE)


def check_outputs(folder: OutputFolder, with_maps_of: Split | None = None) -> None:
    """Refuses, before the work, if a result could not be written."""
    if is_lead():
        folder.check(RESULT_FILES)
        if with_maps_of:
            maps_folder(folder).check(path.as_posix() for path in map_paths(SAVED_MAPS, with_maps_of))


def save_metrics(folder: Path, metrics: dict[str, Any]) -> None:
    write_text(folder / METRICS_FILE, json.dumps(metrics, indent=2) + "\n")


def save_scores(
    folder: Path,
    split: Split,
    shapes: Sequence[Prepared],
    scores: Scores,
    predictions: Mapping[int, Prediction],
    curves: Mapping[str, ArrayLike],
    title: str,
) -> None:
    columns = {
        "geodesic_error_x100": 100 * scores.rows["error"],
        "unrefined_geodesic_error_x100": 100 * scores.rows["unrefined"],
        "dirichlet_energy": scores.rows["dirichlet"],
        "coverage": scores.rows["coverage"],
        "round_trip_error_x100": 100 * scores.rows["round_trip"],
        "mirrored_share": scores.rows["mirrored"],
        "conformal_distortion": scores.rows["conformal"],
    }
    if split.marks_overlap:
        columns["overlap_iou_x100"] = 100 * scores.rows["iou"]
    names = [[split.entries[index].name for index in side] for side in scores.pairs.T]
    figures = (["" if np.isnan(value) else value for value in column.tolist()] for column in columns.values())
    save_csv(folder / PAIRS_FILE, ["x", "y", *columns], zip(*names, *figures, strict=True))
    plot_pck([folder / "pck.png"], [Curves(title, scores.thresholds, curves)])

    # The pair of median error, not the best.
    distinct = [position for position in predictions if len(set(scores.pairs[position])) == 2]
    if ranked := sorted(distinct or predictions, key=lambda position: scores.rows["error"][position]):
        position = ranked[len(ranked) // 2]
        x, y = scores.pairs[position]
        y_to_x = working_map(shapes[x], shapes[y], predictions[position].y_to_x)
        meshes = shapes[y].operators.mesh, shapes[x].operators.mesh
        save_preview(folder / "transfer.png", *meshes, y_to_x, split.entries[y].name, split.entries[x].name)
        # For `compare`, which needs the same pair from every run.
        position = min(distinct or predictions)
        x, y = (shapes[index] for index in scores.pairs[position])
        arrays = {"y_to_x": working_map(x, y, predictions[position].y_to_x)}
        for side, operators in (("x", x.operators), ("y", y.operators)):
            arrays |= {f"{side}_vertices": operators.vertices, f"{side}_faces": operators.faces}
        np.savez_compressed(folder / EXAMPLE_FILE, **arrays)  # type: ignore[arg-type]


def maps_folder(workdir: OutputFolder) -> OutputFolder:
    """Saved maps have a record of their own, so that those of an earlier evaluation can be swept."""
    return replace(workdir, command="--save-maps", unrecorded=())


def save_maps_to(workdir: OutputFolder, split: Split, predictions: Mapping[int, Prediction]) -> None:
    with maps_folder(workdir).writing() as scratch:
        (scratch / SAVED_MAPS).parent.mkdir()
        for position, path in enumerate(map_paths(SAVED_MAPS, split)):
            (scratch / path).write_text(map_text(predictions[position].y_to_x))
