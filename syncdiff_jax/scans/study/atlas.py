"""What `register` writes of the study as a whole. It reads one mesh's record at a time."""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int

from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.sampling import spread_vertices
from syncdiff_jax.geometry.save import save_mesh
from syncdiff_jax.io.files import atomic_write
from syncdiff_jax.io.landmarks.kinds import write_specimens
from syncdiff_jax.io.landmarks.model import Landmarks
from syncdiff_jax.io.sheets import save_csv
from syncdiff_jax.scans.pages.scan import Scan
from syncdiff_jax.scans.pages.study_page import Specimen, Variation, collection_page
from syncdiff_jax.scans.results.gaps import listed
from syncdiff_jax.scans.results.inputs import Input
from syncdiff_jax.scans.study.analyses import TABLES, save_analysis, surface_measures
from syncdiff_jax.scans.study.entries import BROKEN, Entry
from syncdiff_jax.scans.study.members import Member
from syncdiff_jax.scans.study.models import MODEL, atlas_of, save_model
from syncdiff_jax.scans.study.resuming import read_record
from syncdiff_jax.scans.study.settings import Settings
from syncdiff_jax.scans.study.shape_model.components import (
    ShapeModel,
    Vertices,
    build_model,
    principal_components,
)
from syncdiff_jax.scans.study.shape_model.procrustes import centroid_size, consensus
from syncdiff_jax.scans.study.workers import Job

# Each mesh's component, and how many standard deviations it goes along that.
_MODE_MESHES = {
    f"mode_{index + 1}_{name}.ply": (index, steps)
    for index in range(3)
    for name, steps in (("minus", -2), ("plus", 2))
}
ATLAS = (
    *("quality.csv", "registered.npy", "present.npy", "mean.ply", "index.html", "register.json", MODEL),
    *TABLES,
    *_MODE_MESHES,
)
LANDMARK_FILES = ("landmarks.tps", "spread.csv", "validation.csv", *(f"landmark_{name}" for name in TABLES))
# Evenly spread, so that each stands for the same area, as Procrustes analysis assumes.
_POINTS = 1000
# A place that a larger share of the specimens lack is not analysed.
_RARELY = 0.05
_COLUMNS = (
    "name",
    "quality",
    "mirrored",
    "cycle_error",
    "method",
    "warning",
    "repairs",
    "missing",
    "corrections",
    "left_out",
)

_log = logging.getLogger(__name__)


def modelled(entries: Sequence[Entry]) -> list[Entry]:
    """The whole ones. If every accepted specimen lacks much of the template, they are what there is."""
    accepted = [entry for entry in entries if not entry.is_withheld]
    return [entry for entry in accepted if not entry.left_out] or accepted


def save_atlas(
    out: Path,
    job: Job,
    entries: Sequence[Entry],
    errors: Mapping[str, Float[np.ndarray, " k"]],
    unused: Mapping[str, Mapping[str, str]],
    settings: Settings,
) -> None:
    """`errors` are the references' when each is left out, and `unused` has files' names and their causes."""
    template, labels, members = job.template, job.subfolders.labels, modelled(entries)
    entries = [replace(entry, left_out="") if entry in members else entry for entry in entries]
    accepted, original = (
        [entry for entry in entries if not entry.is_withheld],
        template.input.surface.original,
    )
    if accepted and (surplus := np.median([entry.surplus for entry in accepted])) > BROKEN:
        advice = "which the model leaves out; if that is not meant, name a whole --template"
        _log.warning(
            "%s: the template lacks %.0f%% of a typical specimen, %s", template.path, 100 * surplus, advice
        )
    save_csv(out / "quality.csv", _COLUMNS, ([getattr(entry, key) for key in _COLUMNS] for entry in entries))
    shape = len(accepted), len(original.vertices)
    _save_stacked(out / "registered.npy", (entry.vertices for entry in accepted), (*shape, 3), "<f8")
    _save_stacked(
        out / "present.npy", (read_record(one.record)["overlap"] > 0.5 for one in accepted), shape, "|b1"
    )
    if labels:
        sure = [entry for entry in entries if not entry.is_withheld or entry.is_corrected]
        _save_landmarks(out, sure, labels, errors)
        _save_landmark_analysis(out, sure, job.subfolders.on_template, settings.keep_size)
    model = _shape_model(out, template, members, settings.keep_size) if members else None
    if model:
        save_model(
            out / MODEL, atlas_of(model, original.faces, [each for _, each, _ in job.subfolders.landmarks])
        )
        _save_meshes(out, model, template.input, settings.ascii)
    page = collection_page(
        template.input.name,
        template.input.surface,
        _specimens(entries, model, labels),
        Variation(model.mean, model.modes, model.variances) if model and len(model.modes) else None,
        {kind.replace("_", " ").capitalize(): causes for kind, causes in unused.items()},
    )
    with atomic_write(out / "index.html") as stream:
        stream.write(page)


def _save_stacked(path: Path, arrays: Iterable[np.ndarray], shape: tuple[int, ...], dtype: str) -> None:
    with atomic_write(path) as stream:
        np.lib.format.write_array_header_1_0(stream, {"descr": dtype, "fortran_order": False, "shape": shape})
        stream.writelines(array.astype(dtype).tobytes() for array in arrays)


def _save_landmarks(
    out: Path, entries: Sequence[Entry], labels: Sequence[str], errors: Mapping[str, Float[np.ndarray, " k"]]
) -> None:
    def cell(length: float) -> float | str:
        return float(length) if np.isfinite(length) else "NA"

    write_specimens(out / "landmarks.tps", ((entry.name, Landmarks(entry.form)) for entry in entries))
    rows = (
        [
            entry.name,
            label,
            "missing" if np.isnan(x) else "placed" if is_placed else "transferred",
            cell(spread),
        ]
        for entry in entries
        for label, x, is_placed, spread in zip(
            labels, entry.landmarks[:, 0], entry.is_placed, entry.spread, strict=True
        )
    )
    save_csv(out / "spread.csv", ["name", "landmark", "origin", "spread"], rows)
    if errors:
        columns = (each[np.isfinite(each)] for each in np.transpose(list(errors.values())))
        save_csv(
            out / "validation.csv",
            ["landmark", "mean_error", "max_error", "references"],
            (
                [label, *(map(float, (each.mean(), each.max())) if len(each) else ("NA", "NA")), len(each)]
                for label, each in zip(labels, columns, strict=True)
            ),
        )


def _shape_model(out: Path, template: Member, entries: Sequence[Entry], keep_size: bool) -> ShapeModel:
    """It writes the tables too."""
    surface, points = template.input.surface, _shared_points(template, entries)
    sizes = {}

    def shape_at(index: int) -> Vertices:
        vertices = entries[index].vertices
        sizes[entries[index].name] = centroid_size(vertices[points])
        return vertices

    def surface_at(index: int) -> Mesh:
        vertices = shape_at(index)
        return Mesh(model.consensus.placing(vertices[points])(vertices), surface.original.faces)

    model, coordinates, components = build_model(
        shape_at, len(entries), points, surface.original.vertices, keep_size
    )
    save_analysis(
        out,
        "",
        sizes,
        points + 1,
        coordinates,
        components,
        surface_measures(coordinates, components, surface_at),
    )
    return model


def _shared_points(template: Member, entries: Sequence[Entry]) -> Int[np.ndarray, " p"]:
    """Spread over what nearly all specimens have, since scans end in different places."""
    spread = spread_vertices(template.shape.operators, min(2 * _POINTS, template.shape.size), seed=0)
    points = np.array(list(dict.fromkeys(template.input.surface.to_file[spread].tolist())))
    lacking = np.mean([read_record(entry.record)["overlap"][points] <= 0.5 for entry in entries], axis=0)
    return points[lacking <= max(_RARELY, np.median(lacking))][:_POINTS]


def _save_meshes(out: Path, model: ShapeModel, template: Input, ascii: bool) -> None:
    shapes = {"mean.ply": model.mean}
    for name, (index, steps) in _MODE_MESHES.items():
        if index < len(model.modes):
            shapes[name] = model.mean + steps * np.sqrt(model.variances[index]) * model.modes[index]
    for name, vertices in shapes.items():
        save_mesh(
            out / name, Mesh(vertices, template.surface.original.faces), space=template.space, ascii=ascii
        )


def _save_landmark_analysis(
    out: Path, entries: Sequence[Entry], on_template: Float[np.ndarray, "k 3"], keep_size: bool
) -> None:
    used = np.flatnonzero(np.isfinite(on_template).all(axis=1))
    forms = {entry.name: entry.form[used] for entry in entries}
    whole = {name: form for name, form in forms.items() if np.isfinite(form).all()}
    if lacking := [name for name in forms if name not in whole]:
        _log.warning("left out of the landmarks' Procrustes tables, for a missing one: %s", listed(lacking))
    if whole and len(used) >= 3:
        found = consensus(np.array(list(whole.values())), on_template[used], keep_size)
        coordinates = np.array([found.coordinates(form) for form in whole.values()])
        sizes = {name: centroid_size(form) for name, form in whole.items()}
        save_analysis(out, "landmark_", sizes, used + 1, coordinates, principal_components(coordinates), {})


def _specimens(
    entries: Sequence[Entry], model: ShapeModel | None, labels: tuple[str, ...]
) -> Iterator[Specimen]:
    for entry in entries:
        record = read_record(entry.record)
        yield Specimen(
            entry.name,
            record["registered"],
            entry.quality,
            entry.mirrored,
            overlap=record["overlap"],
            landmarks=Landmarks(entry.landmarks, labels) if labels else None,
            warning=entry.warning or None,
            left_out=entry.left_out or None,
            notes=[f"by {entry.method}", *filter(None, [entry.corrections])],
            spread=entry.spread,
            scan=Scan.of(record),
            scores=model.scores(entry.vertices)
            if model and len(model.modes) and not entry.left_out
            else None,
        )
