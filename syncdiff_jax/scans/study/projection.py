"""A study's model on new specimens: their scores, and what a broken one lacks."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Float
from threadpoolctl import threadpool_limits

from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.load import load_mesh_file
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.save import save_mesh
from syncdiff_jax.geometry.tangent import vertex_normals
from syncdiff_jax.geometry.two_level import MIRROR
from syncdiff_jax.io.caching import check_cache
from syncdiff_jax.io.landmarks.kinds import write_landmarks
from syncdiff_jax.io.meshes.readers import mesh_name
from syncdiff_jax.io.meshes.volumes import Label
from syncdiff_jax.io.ownership import OutputFolder
from syncdiff_jax.io.sheets import save_csv
from syncdiff_jax.runtime import progress
from syncdiff_jax.scans.matching.options import Options
from syncdiff_jax.scans.results.inputs import Input, read_input
from syncdiff_jax.scans.results.outputs import FOR_CHECKING
from syncdiff_jax.scans.results.pipeline import match_inputs
from syncdiff_jax.scans.results.result import Match
from syncdiff_jax.scans.study.models import MODEL, Atlas, load_model
from syncdiff_jax.scans.study.settings import STUDY_RECORD
from syncdiff_jax.scans.study.shape_model.completion import Samples, complete
from syncdiff_jax.scans.study.shape_model.procrustes import centroid_size

PathLike = str | os.PathLike[str]
_OUTPUTS = ("completed.ply", "estimated.txt", "scores.csv")
_SAMPLES = 2000
# Of the model's area. Less says nothing of the rest.
_LEAST_PRESENT = 0.05
# A specimen this many times larger or smaller than the mean is probably in another unit.
_ODD_SIZE = 6.0


@dataclass(frozen=True, eq=False)
class Projection:
    """One specimen, as a model sees it.

    Attributes:
        completed: the template's vertices and triangles, in the specimen's own coordinates, unit and side.
        estimated: the vertices that the specimen lacks, and the model has supplied.
        missing: their share of the area.
        scores: of the completed shape, as in the study's `scores.csv`.
        centroid_size: of the completed shape.
        quality: of the match with the study's mean.
        mirrored: the mean was reflected.
        warning: why the result is doubtful, if it is.
    """

    completed: Mesh
    estimated: Bool[np.ndarray, " n"]
    missing: float
    scores: Float[np.ndarray, " modes"]
    centroid_size: float
    quality: float
    mirrored: bool
    warning: str | None


def project(
    atlas: PathLike,
    meshes: PathLike | Sequence[PathLike],
    *,
    out: PathLike,
    mirror: str = "auto",
    label: Label = None,
    ascii: bool = False,
    accept: bool = False,
) -> dict[str, Projection]:
    """Fits a study's model to each mesh, and writes `out/NAME/completed.ply`. Returns the results by name.

    Of a mesh whose result has a `warning`, it writes only the files on which to check the match.

    Args:
        atlas: what `register` wrote. Only its `model.npz` is read.
        mirror: whether the study's mean is reflected: `auto`, `yes` or `no`.
        label: which label of each segmentation is meant.
        ascii: write PLY files as text.
        accept: write every result in spite of a warning.
    """
    atlas, out, options = Path(atlas).expanduser(), Path(out).expanduser(), Options(mirror=mirror)
    paths = [
        Path(each).expanduser() for each in ([meshes] if isinstance(meshes, str | os.PathLike) else meshes)
    ]
    if (out / STUDY_RECORD).exists():
        raise InputError(
            f"{out}: is a study, where estimates would pass for corrections; choose another --out"
        )
    stored, spellings = load_model(atlas), Counter(mesh_name(path).casefold() for path in paths)
    folders = {path: OutputFolder(out / mesh_name(path), "project", paths) for path in paths}
    for path, folder in folders.items():
        if spellings[mesh_name(path).casefold()] > 1 or not mesh_name(path).strip("."):
            raise InputError(f"{path}: its results need a folder of its name, which is taken; rename it")
        folder.check([*_OUTPUTS, *FOR_CHECKING, *["landmarks.csv"] * bool(len(stored.labels))])
        load_mesh_file(path, label)
    check_cache()
    mean, results = read_input(Mesh(stored.model.mean, stored.faces), f"the mean in {MODEL}"), {}
    for path in progress(paths, desc="projecting", unit="mesh"):
        with threadpool_limits(1):
            specimen = read_input(path, "mesh", label=label)
            match = _checked(stored, match_inputs(mean, specimen, options))
            results[mesh_name(path)] = found = _projected(stored, match)
        with folders[path].writing(last="completed.ply") as scratch:
            if found.warning and not accept:
                match.write(scratch, pictures=True)
            else:
                _save(scratch, mesh_name(path), found, stored, specimen, ascii)
    return results


def _checked(atlas: Atlas, found: Match) -> Match:
    """Only a model that keeps size minds the unit."""
    scale = float(np.linalg.norm(found.transform[:3, 0]))
    if found.warning or not atlas.model.keeps_size or 1 / _ODD_SIZE < scale < _ODD_SIZE:
        return found
    return replace(found, warning=f"it has {scale:.2g} times the size of the mean, as in another unit")


def _projected(atlas: Atlas, found: Match) -> Projection:
    model, specimen = atlas.model, found.target
    sides, side = found.correspondence, MIRROR if found.mirrored else np.eye(3)
    estimated = sides.source.is_absent
    if (missing := 1 - found.shared_areas[0]) > 1 - _LEAST_PRESENT:
        raise InputError(f"{specimen.path}: has too little in common with the model; is it of the same kind?")
    points, normals = _samples(specimen, ~sides.target.is_absent)
    vertices = complete(model, found.registered @ side, ~estimated, Samples(points @ side, normals @ side))
    completed = Mesh(vertices @ side, found.registered_mesh.faces)
    size = centroid_size(vertices[model.points])
    return Projection(
        completed,
        estimated,
        missing,
        model.scores(vertices),
        size,
        found.quality,
        found.mirrored,
        found.warning,
    )


def _samples(specimen: Input, is_shared: Bool[np.ndarray, " file"]) -> Samples:
    mesh, rows = specimen.surface.mesh, np.flatnonzero(is_shared[specimen.surface.to_file])
    areas = np.bincount(mesh.faces.ravel(), np.repeat(mesh.face_areas(), 3), len(mesh.vertices))[rows]
    rows = np.random.default_rng(0).choice(rows, _SAMPLES, p=areas / areas.sum() if areas.any() else None)
    return Samples(mesh.vertices[rows], vertex_normals(mesh)[rows])


def _save(folder: Path, name: str, found: Projection, atlas: Atlas, specimen: Input, ascii: bool) -> None:
    save_mesh(folder / "completed.ply", found.completed, space=specimen.space, ascii=ascii)
    np.savetxt(folder / "estimated.txt", found.estimated, "%d")
    columns = ("centroid_size", "missing", "quality", "mirrored")
    save_csv(
        folder / "scores.csv",
        ["name", *columns, *(f"PC{index + 1}" for index in range(len(found.scores)))],
        [[name, *(getattr(found, column) for column in columns), *found.scores.tolist()]],
    )
    if len(atlas.labels):
        landmarks = atlas.landmarks_on(found.completed.vertices, found.estimated)
        write_landmarks(folder / "landmarks.csv", landmarks, name)
