"""What `register` writes of the collection as a whole. It reads one mesh's record at a time."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.sampling import spread_vertices
from syncdiff_jax.geometry.save import save_mesh
from syncdiff_jax.geometry.two_level import MIRROR
from syncdiff_jax.io.files import atomic_write
from syncdiff_jax.io.landmarks import Landmarks, write_specimens
from syncdiff_jax.io.sheets import save_csv
from syncdiff_jax.scans.pages.scan import Scan
from syncdiff_jax.scans.pages.study_page import Specimen, Variation, collection_page
from syncdiff_jax.scans.results.landmarks import Placed, listed
from syncdiff_jax.scans.results.matched import Input
from syncdiff_jax.scans.results.transfer import Cargo
from syncdiff_jax.scans.study.analyses import TABLES, save_analysis, surface_measures
from syncdiff_jax.scans.study.members import Member
from syncdiff_jax.scans.study.models import MODEL, atlas_of, save_model
from syncdiff_jax.scans.study.resuming import read_record
from syncdiff_jax.scans.study.shape_model.components import (
    ShapeModel,
    Vertices,
    build_model,
    principal_components,
)
from syncdiff_jax.scans.study.shape_model.procrustes import centroid_size, consensus

# Each mesh's component, and how many standard deviations it goes along that.
_MODE_MESHES = {
    f"mode_{index + 1}_{name}.ply": (index, steps)
    for index in range(3)
    for name, steps in (("minus", -2), ("plus", 2))
}
ATLAS = (
    *("quality.csv", "registered.npy", "mean.ply", "index.html", "register.json", MODEL),
    *TABLES,
    *_MODE_MESHES,
)
LANDMARK_FILES = ("landmarks.tps", *(f"landmark_{name}" for name in TABLES))
# Evenly spread, so that each stands for the same area, as Procrustes analysis assumes.
_POINTS = 1000
# A specimen that lacks more of the template's area than this is broken.
_BROKEN = 0.1
# A place that a larger share of the specimens lack is not analysed.
_RARELY = 0.05
_COLUMNS = ("quality", "mirrored", "cycle_error", "method", "warning", "repairs", "missing", "corrections")

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Entry:
    """The small part of a mesh's record. `left_out` says why it is not in the model."""

    name: str
    record: Path
    quality: float
    mirrored: bool
    cycle_error: float
    method: str
    warning: str
    repairs: str
    missing: float
    surplus: float
    corrections: str
    left_out: str
    landmarks: Float[np.ndarray, "k 3"]

    def same_handed(self, points: Vertices | None = None) -> Vertices:
        """Its registered vertices, or other `points` of it, in the template's side."""
        points = read_record(self.record)["registered"] if points is None else points
        return points @ MIRROR if self.mirrored else points


def save_atlas(
    out: Path,
    template: Member,
    records: Mapping[str, Path],
    cargo: Sequence[Cargo],
    unused: Mapping[str, Mapping[str, str]],
    keep_size: bool,
    ascii: bool,
) -> list[Entry]:
    entries = _enough([_entry(name, path) for name, path in records.items()])
    modelled = [entry for entry in entries if not entry.left_out]
    if (surplus := np.median([entry.surplus for entry in entries])) > _BROKEN:
        advice = "which the model leaves out; if that is not meant, name a whole --template"
        _log.warning(
            "%s: the template lacks %.0f%% of a typical specimen, %s", template.path, 100 * surplus, advice
        )
    columns = (*_COLUMNS, "left_out")
    rows = ([entry.name, *(getattr(entry, column) for column in columns)] for entry in entries)
    save_csv(out / "quality.csv", ["name", *columns], rows)
    _save_vertices(out / "registered.npy", entries, template.input.surface.original.vertices.shape)
    placed = [each.content for each in cargo if isinstance(each.content, Placed)]
    if placed:
        write_specimens(
            out / "landmarks.tps", ((entry.name, Landmarks(entry.landmarks)) for entry in entries)
        )
        # Corrected landmarks owe nothing to a doubtful match.
        notes = {f"{each.name} corrected" for each in cargo if isinstance(each.content, Placed)}
        sure = [one for one in entries if not one.left_out or notes <= {*one.corrections.split("; ")}]
        _save_landmark_analysis(
            out, sure, np.vstack([each.landmarks.positions for each in placed]), keep_size
        )
    model = _shape_model(out, template, modelled, keep_size)
    save_model(out / MODEL, atlas_of(model, template.input.surface.original.faces, placed))
    _save_meshes(out, model, template.input, ascii)
    labels = tuple(label for each in placed for label in each.landmarks.labels)
    page = collection_page(
        template.input.name,
        template.input.surface,
        _specimens(entries, model, labels),
        Variation(model.mean, model.modes, model.variances) if len(model.modes) else None,
        {kind.replace("_", " ").capitalize(): causes for kind, causes in unused.items()},
    )
    with atomic_write(out / "index.html") as stream:
        stream.write(page)
    return entries


def _entry(name: str, path: Path) -> Entry:
    record: dict[str, Any] = read_record(path)
    left_out, warnings = "doubtful" if record["warning"] else "", [record["warning"], record["doubts"]]
    if record["missing"] > _BROKEN:
        left_out = "broken"
        warnings.insert(0, f"it is broken or incomplete: it lacks {record['missing']:.0%} of the template")
    record["warning"] = "; ".join(filter(None, warnings))
    landmarks = [points for key, points in record.items() if key.startswith("landmarks_")]
    columns = {column: record[column] for column in (*_COLUMNS, "surplus")}
    return Entry(
        name, path, **columns, left_out=left_out, landmarks=np.vstack([np.empty((0, 3)), *landmarks])
    )


def _enough(entries: list[Entry]) -> list[Entry]:
    """There must be a mean, if only of doubtful specimens, or of broken ones."""
    for cause in ("doubtful", "broken"):
        if all(entry.left_out for entry in entries):
            entries = [replace(entry, left_out="") if entry.left_out == cause else entry for entry in entries]
    return entries


def _save_vertices(path: Path, entries: Sequence[Entry], shape: tuple[int, ...]) -> None:
    with atomic_write(path) as stream:
        header = {"descr": "<f8", "fortran_order": False, "shape": (len(entries), *shape)}
        np.lib.format.write_array_header_1_0(stream, header)
        stream.writelines(
            read_record(entry.record)["registered"].astype("<f8").tobytes() for entry in entries
        )


def _shape_model(out: Path, template: Member, entries: Sequence[Entry], keep_size: bool) -> ShapeModel:
    """It writes the tables too."""
    surface, points = template.input.surface, _shared_points(template, entries)
    sizes = {}

    def shape_at(index: int) -> Vertices:
        vertices = entries[index].same_handed()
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
    forms = {entry.name: entry.same_handed(entry.landmarks[used]) for entry in entries}
    whole = {name: form for name, form in forms.items() if np.isfinite(form).all()}
    if lacking := [name for name in forms if name not in whole]:
        _log.warning("left out of the landmarks' Procrustes tables, for a missing one: %s", listed(lacking))
    if whole and len(used) >= 3:
        found = consensus(np.array(list(whole.values())), on_template[used], keep_size)
        coordinates = np.array([found.coordinates(form) for form in whole.values()])
        sizes = {name: centroid_size(form) for name, form in whole.items()}
        save_analysis(out, "landmark_", sizes, used + 1, coordinates, principal_components(coordinates), {})


def _specimens(entries: Sequence[Entry], model: ShapeModel, labels: tuple[str, ...]) -> Iterator[Specimen]:
    for entry in entries:
        record = read_record(entry.record)
        is_placed = len(model.modes) and entry.left_out != "broken"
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
            scan=Scan.of(record),
            scores=model.scores(entry.same_handed(record["registered"])) if is_placed else None,
        )
