"""Registering the template to one specimen. Each step runs in a worker, and keeps its result on disk."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from syncdiff_jax.errors import InputError
from syncdiff_jax.io.ownership import checksum
from syncdiff_jax.scans.matching.options import Options
from syncdiff_jax.scans.matching.registration.feature_flow import following_features
from syncdiff_jax.scans.matching.solving import Outcome, Solution
from syncdiff_jax.scans.results.correspondence import Correspondence, load_correspondence
from syncdiff_jax.scans.results.interpolation import report_missing, transfer_points
from syncdiff_jax.scans.results.landmarks import Placed, pair_landmarks, place_landmarks
from syncdiff_jax.scans.results.lifting import lifted
from syncdiff_jax.scans.results.outputs import FOR_CHECKING, match_names
from syncdiff_jax.scans.results.pipeline import match_inputs
from syncdiff_jax.scans.results.previews import scan_of
from syncdiff_jax.scans.results.result import Match
from syncdiff_jax.scans.study.cycles import (
    CoarseMatch,
    Neighbour,
    agreed_match,
    direct_match,
    registration_of,
)
from syncdiff_jax.scans.study.members import Member
from syncdiff_jax.scans.study.resuming import kept, step_file
from syncdiff_jax.scans.study.subfolders import Subfolders


@dataclass(frozen=True, eq=False)
class Job:
    """What is the same for every specimen. `guide` has the template's partners for guide landmarks."""

    subfolders: Subfolders
    template: Member
    guide: Placed | None
    digests: tuple[str, ...]
    ascii: bool

    def file_of(self, name: str, step: str) -> Path:
        return step_file(self.subfolders.out, name, step)


class Task(NamedTuple):
    """One specimen, and what is known of it before it is matched. `odd_size` is a doubt about its unit."""

    member: Member
    mirror: str
    accepted: bool
    odd_size: str


def match_directly(job: Job, task: Task) -> CoarseMatch:
    def compute() -> dict[str, Any]:
        found = direct_match(
            template.shape, member.shape, task.mirror, file_scale=template.length / member.length
        )
        return {name: value for name, value in vars(found).items() if value is not None}

    template, member = job.template, task.member
    stamp = [template.digest, member.digest, task.mirror]
    return CoarseMatch(**kept(job.file_of(member.name, "match"), stamp, compute))


def finish(
    job: Job, task: Task, start: CoarseMatch | Path, neighbours: Sequence[tuple[Member, CoarseMatch]] = ()
) -> Path:
    """Writes the specimen's folder, but for its landmarks. Returns the record that the tables are made from.

    Args:
        start: its direct match, or else its file of guide landmarks.
    """
    member, subfolders = task.member, job.subfolders
    folder, users = subfolders.of(member.name)
    edited = [each.name for each in subfolders.values if each.name in users]
    names = [
        *match_names(job.template.path, member.path),
        *FOR_CHECKING,
        *(each.name for each in subfolders.values),
    ]

    def checksums() -> str:
        return " ".join([*edited, *(checksum(folder.path / name) for name in names)])

    def compute() -> dict[str, Any]:
        result, cycle_error = (
            (_guided(job, task, start), 0.0)
            if isinstance(start, Path)
            else _matched(job, task, start, neighbours)
        )
        doubts = [
            f"the map {doubt}"
            for each in subfolders.annotations
            if (doubt := each.doubt(result.correspondence))
        ]
        warning = "; ".join(filter(None, [result.warning or "; ".join(doubts), task.odd_size]))
        result = replace(result, warning=warning or None, accepted=task.accepted)
        maps = result.correspondence
        if users and not len(subfolders.history(member.name)):
            # The user's file began as a transfer across the match that is about to be replaced.
            with suppress(InputError, IndexError):
                _transferred(job, member.name, load_correspondence(folder.path), quietly=True)
        landmarks = _transferred(job, member.name, maps, quietly=maps.is_withheld)
        with folder.writing(last="match.npz") as scratch:
            result.write(scratch, pictures=maps.is_withheld, ascii=job.ascii)
            for each in subfolders.values:
                if not maps.is_withheld and each.name not in edited:
                    each.write(maps, scratch / each.name, ascii=job.ascii)
        missing, surplus = 1 - np.array(result.shared_areas)
        return {
            **scan_of(maps, member.input.surface).arrays(),
            **{
                name: getattr(result, name)
                for name in ("quality", "mirrored", "method", "registered", "transform")
            },
            "warning": warning,
            "withheld": maps.is_withheld,
            "guided": isinstance(start, Path),
            "cycle_error": cycle_error,
            "repairs": member.input.surface.summary,
            "overlap": result.source_overlap,
            "missing": missing,
            "surplus": surplus,
            "landmarks": landmarks,
            "deformation": deformation_of(result),
            "edited": "; ".join(f"{name} corrected" for name in edited),
            "files": checksums(),
        }

    meshes = [
        (each.path.name, each.digest) for each in (job.template, member, *(one for one, _ in neighbours))
    ]
    guides = [start, Path(job.guide.origin)] if isinstance(start, Path) and job.guide else []
    sides = [found.mirrored for _, found in neighbours]
    files = [each.name for each in subfolders.annotations], names, job.digests
    stamp = [meshes, sides, list(map(checksum, guides)), task[1:], files, job.ascii]
    kept(
        path := job.file_of(member.name, "result"),
        stamp,
        compute,
        lambda record: record["files"] == checksums(),
    )
    return path


def deformation_of(result: Match) -> float:
    """How far the shared vertices moved after the similarity, in the mean, at the target's unit area."""
    rows = result.source.surface.to_file
    aligned = result.source.surface.mesh.vertices @ result.transform[:3, :3].T + result.transform[:3, 3]
    moves = np.linalg.norm(result.registered[rows] - aligned, axis=1)
    return float(np.average(moves, weights=result.source_overlap[rows] + 1e-6)) / result.target.length


def _transferred(job: Job, name: str, maps: Correspondence, quietly: bool) -> Float[np.ndarray, "k 3"]:
    """The template's landmarks on the specimen. They enter its history, as `transfer` would write them."""
    positions = job.subfolders.on_template
    for annotation, placed, rows in job.subfolders.landmarks:
        found = transfer_points(placed, maps)
        positions[rows] = found.positions
        job.subfolders.remember(name, annotation.as_saved(maps.target, found.positions))
        if not quietly:
            report_missing(placed, found, maps.target.name)
    return positions


def _matched(
    job: Job, task: Task, direct: CoarseMatch, neighbours: Sequence[tuple[Member, CoarseMatch]]
) -> tuple[Match, float]:
    template, member = job.template, task.member
    others = [Neighbour(one.name, one.shape, found) for one, found in neighbours]
    found = agreed_match(member.shape, direct, others, task.mirror)
    icp, fit = registration_of(template.shape, member.shape, found)
    if member.key != template.key:
        fit = following_features(icp, fit)
    # The neighbours may mend a doubtful match, but only the user can vouch for it.
    worst = direct if direct.warning else found
    outcome = Outcome(found.method, worst.quality, worst.warning or None)
    return lifted(template.input, member.input, Solution(icp, fit, outcome)), found.cycle_error


def _guided(job: Job, task: Task, guide: Path) -> Match:
    """The user's word needs no cycle to bear it out."""
    if job.guide is None:
        partner = job.subfolders.out / job.template.name / guide.name
        raise InputError(
            f"{guide}: the template has no landmarks to pair these with; use --carry, or {partner}"
        )
    own = task.member.input
    placed = pair_landmarks(
        job.guide, place_landmarks(guide, own.surface.original, own.name, space=own.space)
    )
    return match_inputs(job.template.input, own, Options(mirror=task.mirror), placed)
