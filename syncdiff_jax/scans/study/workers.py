"""The work that `register` does on one mesh. Each step runs in a worker, and keeps its result on disk."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from syncdiff_jax.errors import InputError
from syncdiff_jax.io.ownership import OutputFolder, checksum
from syncdiff_jax.scans.matching.options import Options
from syncdiff_jax.scans.matching.registration.feature_flow import following_features
from syncdiff_jax.scans.matching.solving import Outcome, Solution
from syncdiff_jax.scans.results.landmarks import Placed, pair_landmarks, place_landmarks
from syncdiff_jax.scans.results.lifting import lifted
from syncdiff_jax.scans.results.outputs import match_names, write_match
from syncdiff_jax.scans.results.pipeline import file_scale, match_inputs
from syncdiff_jax.scans.results.previews import scan_of
from syncdiff_jax.scans.results.result import Match
from syncdiff_jax.scans.study.corrections import read_corrected
from syncdiff_jax.scans.study.cycles import (
    CoarseMatch,
    Neighbour,
    agreed_match,
    direct_match,
    registration_of,
)
from syncdiff_jax.scans.study.members import Member
from syncdiff_jax.scans.study.resuming import WORK, kept
from syncdiff_jax.scans.study.subfolders import Subfolders


@dataclass(frozen=True, eq=False)
class Job:
    """What is the same for every mesh. `guide` has the template's partners for guide landmarks."""

    subfolders: Subfolders
    template: Member
    may_mirror: bool
    guide: Placed | None
    cargo_digests: tuple[str, ...]
    ascii: bool

    def record_of(self, name: str) -> Path:
        return self.subfolders.out / WORK / f"{name}-result.npz"

    def route_of(self, member: Member) -> Path:
        return self.subfolders.out / WORK / f"{member.digest}-route.npz"


def find_route(job: Job, member: Member) -> CoarseMatch:
    def compute() -> dict[str, Any]:
        scale = file_scale(job.template.input, member.input)
        route = direct_match(job.template.shape, member.shape, job.may_mirror, file_scale=scale)
        return {name: value for name, value in vars(route).items() if value is not None}

    return CoarseMatch(**kept(job.route_of(member), [job.template.digest, job.may_mirror], compute))


def finish(
    job: Job, member: Member, way: CoarseMatch | Path, neighbours: Sequence[tuple[Member, CoarseMatch]] = ()
) -> Path:
    """Writes the mesh's own folder. Returns its record, which holds what the whole collection needs of it.

    Args:
        way: its direct route, or else its file of guide landmarks.
    """
    folder, corrected = job.subfolders.of(member.name)
    names = [*match_names(job.template.path, member.path), *(cargo.name for cargo in job.subfolders.cargo)]

    def checksums() -> str:
        return " ".join([*corrected, *(checksum(folder.path / name) for name in names)])

    def compute() -> dict[str, Any]:
        is_guided = isinstance(way, Path)
        result, cycle_error = (
            (_guided(job, member, way), 0.0)
            if isinstance(way, Path)
            else _routed(job, member, way, neighbours)
        )
        carried, doubts = _write(job, member, result, folder, corrected)
        missing, surplus = 1 - np.array(result.shared_areas)
        return carried | {
            **scan_of(result).arrays(),
            **{name: getattr(result, name) for name in ("quality", "mirrored", "method", "registered")},
            "warning": result.warning or "",
            "doubts": "; ".join(doubts),
            "cycle_error": cycle_error,
            "repairs": member.input.surface.summary,
            "overlap": result.source_overlap,
            "missing": missing,
            "surplus": surplus,
            "corrections": "; ".join(["guided"] * is_guided + [f"{name} corrected" for name in corrected]),
            "files": checksums(),
        }

    meshes = [
        (each.path.name, each.digest) for each in (job.template, member, *(one for one, _ in neighbours))
    ]
    guides = (
        [checksum(path) for path in (way, Path(job.guide.origin))]
        if isinstance(way, Path) and job.guide
        else []
    )
    stamp = [meshes, guides, job.may_mirror, names, job.cargo_digests, job.ascii]
    kept(job.record_of(member.name), stamp, compute, lambda record: record["files"] == checksums())
    return job.record_of(member.name)


def _routed(
    job: Job, member: Member, direct: CoarseMatch, neighbours: Sequence[tuple[Member, CoarseMatch]]
) -> tuple[Match, float]:
    others = [Neighbour(neighbour.name, neighbour.shape, route) for neighbour, route in neighbours]
    route = agreed_match(member.shape, direct, others, job.may_mirror)
    icp, laid = registration_of(job.template.shape, member.shape, route)
    if member.key != job.template.key:
        laid = following_features(icp, laid)
    outcome = Outcome(route.method, route.quality, route.warning or None)
    return lifted(job.template.input, member.input, Solution(icp, laid, outcome)), route.cycle_error


def _guided(job: Job, member: Member, guide: Path) -> Match:
    """The user's word needs no cycle to bear it out."""
    if job.guide is None:
        partner = job.subfolders.out / job.template.name / guide.name
        raise InputError(
            f"{guide}: the template has no landmarks to pair these with; use --carry, or {partner}"
        )
    own = member.input
    placed = pair_landmarks(
        job.guide, place_landmarks(guide, own.surface.original, own.name, space=own.space)
    )
    return match_inputs(job.template.input, own, Options(mirror="auto" if job.may_mirror else "no"), placed)


def _write(
    job: Job, member: Member, result: Match, folder: OutputFolder, corrected: Sequence[str]
) -> tuple[dict[str, np.ndarray], list[str]]:
    """Returns each file's landmarks as the tables must have them, and the doubts about corrected ones."""
    found, doubts = {}, []
    with folder.writing(last="match.npz") as scratch:
        write_match(result, scratch, ascii=job.ascii)
        for index, cargo in enumerate(job.subfolders.cargo):
            landmarks = cargo.write(result.correspondence, scratch / cargo.name, ascii=job.ascii)
            if cargo.name in corrected:
                (scratch / cargo.name).unlink()
            if landmarks is not None and cargo.name in corrected:
                landmarks, doubt = read_corrected(folder.path / cargo.name, landmarks, member.input)
                doubts += [doubt] if doubt else []
            if landmarks is not None:
                found[f"landmarks_{index}"] = landmarks.positions
    return found, doubts
