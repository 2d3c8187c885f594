"""Each specimen's standing in a study: whether it is accepted, and where its landmarks are."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Float

from syncdiff_jax.geometry.two_level import MIRROR
from syncdiff_jax.scans.matching.registration.rigid import best_similarity
from syncdiff_jax.scans.study.corrections import Corrections, read_corrections
from syncdiff_jax.scans.study.processes import Each
from syncdiff_jax.scans.study.references import Estimate, Points, Reference, estimate, write_estimate
from syncdiff_jax.scans.study.resuming import read_record
from syncdiff_jax.scans.study.workers import Job, Task

# A specimen that lacks more of the template's area than this is broken.
BROKEN = 0.1


@dataclass(frozen=True, eq=False)
class Entry:
    """The small part of a specimen's record. The first fields are the columns of `quality.csv`.

    Attributes:
        left_out: why it is not in the model: `doubtful` or `broken`.
        landmarks: in its own coordinates. For a doubtful one they are only shown, unless it `is_corrected`.
        is_placed: the user has put the landmark there.
        is_corrected: it is doubtful, but the user's own landmarks on it go into the landmarks' tables.
        reflects_landmarks: they are of the other side than the template's.
    """

    name: str
    quality: float
    mirrored: bool
    cycle_error: float
    method: str
    warning: str
    repairs: str
    missing: float
    corrections: str
    left_out: str
    record: Path
    surplus: float
    landmarks: Points
    spread: Float[np.ndarray, " k"]
    is_placed: Bool[np.ndarray, " k"]
    is_corrected: bool
    reflects_landmarks: bool

    @property
    def is_withheld(self) -> bool:
        return self.left_out == "doubtful"

    @property
    def vertices(self) -> Float[np.ndarray, "n 3"]:
        """The registered template, reflected to the template's side."""
        points = read_record(self.record)["registered"]
        return points @ MIRROR if self.mirrored else points

    @property
    def form(self) -> Points:
        """The landmarks, reflected to the template's side."""
        return self.landmarks @ MIRROR if self.reflects_landmarks else self.landmarks


def entries_of(
    job: Job, tasks: Mapping[str, Task], records: Mapping[str, Path], each: Each
) -> tuple[list[Entry], dict[str, Float[np.ndarray, " k"]]]:
    """The accepted specimens first, and the references' leave-one-out errors. It writes landmark files."""
    subfolders, names = job.subfolders, {annotation.name for annotation, *_ in job.subfolders.landmarks}
    saved = {name: (subfolders, tasks[name].member) for name in records if names & {*subfolders.of(name)[1]}}
    corrections = each("reading corrections", read_corrections, saved)
    entries = {
        name: _entry(job, tasks[name], path, corrections.get(name))
        for name, path in records.items()
        if name in corrections or name not in saved
    }
    errors: dict[str, Float[np.ndarray, " k"]] = {}
    if names:
        estimates, errors = _estimates(job, tasks, entries, corrections, each)
        for name, found in estimates.items():
            entry, is_given = entries[name], corrections[name].is_given if name in corrections else False
            landmarks = np.where(np.reshape(is_given, (-1, 1)), entry.landmarks, found.positions)
            entries[name] = replace(
                entry, landmarks=landmarks, spread=np.where(is_given, np.nan, found.spread)
            )
        work = {
            name: (job, tasks[name].member, one.landmarks)
            for name, one in entries.items()
            if not one.is_withheld
        }
        each("writing landmarks", write_estimate, work)
    kept = [entry for name, entry in entries.items() if name not in each.failed]
    return sorted(kept, key=lambda entry: entry.is_withheld), errors


def _entry(job: Job, task: Task, path: Path, own: Corrections | None) -> Entry:
    record, member = read_record(path), task.member
    landmarks, is_placed = record["landmarks"], np.zeros(len(record["landmarks"]), bool)
    warnings, notes = [record["warning"]], ["guided"] * record["guided"] + ["accepted"] * task.accepted
    is_withheld, is_corrected, reflects = record["withheld"], False, record["mirrored"]
    if member.key == job.template.key:
        is_placed = np.isfinite(landmarks[:, 0])
    if own:
        warnings += [own.doubt, *own.remarks]
        notes += own.notes
        is_withheld |= bool(own.doubt) and not task.accepted
        is_corrected = is_withheld and bool(own.is_moved.any()) and not (task.odd_size or own.doubt)
        landmarks = np.where(own.is_given[:, None] | is_corrected, own.positions, landmarks)
        is_placed = is_placed | own.is_moved
        if is_corrected and task.mirror == "auto":
            reflects = _is_reflected(landmarks, job.subfolders.on_template, reflects)
    left_out = "doubtful" if is_withheld else "broken" if record["missing"] > BROKEN else ""
    if record["missing"] > BROKEN:
        warnings.append(f"it is broken or incomplete: it lacks {record['missing']:.0%} of the template")
    return Entry(
        name=member.name,
        **{
            key: record[key]
            for key in ("quality", "mirrored", "cycle_error", "method", "repairs", "missing", "surplus")
        },
        warning="; ".join(filter(None, warnings)),
        corrections="; ".join(filter(None, [*notes, record["edited"]])),
        left_out=left_out,
        record=path,
        landmarks=landmarks,
        spread=np.full(len(landmarks), np.nan),
        is_placed=is_placed,
        is_corrected=is_corrected,
        reflects_landmarks=reflects,
    )


def _estimates(
    job: Job,
    tasks: Mapping[str, Task],
    entries: Mapping[str, Entry],
    corrections: Mapping[str, Corrections],
    each: Each,
) -> tuple[dict[str, Estimate], dict[str, Float[np.ndarray, " k"]]]:
    """Empty if the template is the only reference."""
    points, specimens = job.subfolders.on_template, {}
    for name, entry in entries.items():
        if not entry.is_withheld and (member := tasks[name].member).key != job.template.key:
            own = corrections.get(name)
            usable = own.is_near if own and own.is_moved.any() else np.zeros(len(points), bool)
            given = np.where(usable[:, None], entry.landmarks, np.nan)
            specimens[name] = Reference(member, entry.record, given, entry.is_placed & usable)
    references = {name: one for name, one in specimens.items() if one.is_placed.any()}
    if not references:
        return {}, {}
    template = Reference(job.template, None, points, np.isfinite(points[:, 0]))
    pool = [template, *references.values()]
    estimates = each(
        "transferring landmarks", estimate, {name: (job, one, pool) for name, one in specimens.items()}
    )
    errors = {name: estimates[name].errors for name in references if name in estimates}
    return estimates, {job.template.path.name: estimate(job, template, pool).errors} | errors


def _is_reflected(points: Points, template: Points, otherwise: bool) -> bool:
    """A doubtful match does not tell a specimen's side, but the user's landmarks may do so clearly."""
    rows = np.isfinite(points + template).all(axis=1)
    if rows.sum() < 4:
        return otherwise
    forms, goal = (points[rows], points[rows] @ MIRROR), template[rows]
    direct, reflected = (np.linalg.norm(best_similarity(form, goal)(form) - goal) for form in forms)
    return bool(reflected < direct) if max(direct, reflected) > 2 * min(direct, reflected) else otherwise
