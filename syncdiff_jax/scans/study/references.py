"""Landmarks from several references: a robust mean of their transfers, as in MALPACA (Zhang et al. 2022).

The template is a reference, and so is every accepted specimen on which the user has moved a landmark.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from syncdiff_jax.geometry.surface_points import closest_points
from syncdiff_jax.io.landmarks.kinds import write_landmarks
from syncdiff_jax.io.landmarks.model import Landmarks
from syncdiff_jax.io.ownership import checksum
from syncdiff_jax.scans.matching.problem import Framing, Problem
from syncdiff_jax.scans.matching.registration.feature_flow import following_features
from syncdiff_jax.scans.matching.solving import Outcome, Solution, can_restart
from syncdiff_jax.scans.results.correspondence import load_correspondence
from syncdiff_jax.scans.results.interpolation import transfer_points
from syncdiff_jax.scans.results.landmarks import snapped
from syncdiff_jax.scans.results.lifting import lifted
from syncdiff_jax.scans.results.result import Match
from syncdiff_jax.scans.study.members import Member
from syncdiff_jax.scans.study.resuming import kept, key_of, read_record
from syncdiff_jax.scans.study.workers import Job, deformation_of

Points = Float[np.ndarray, "k 3"]

# Each specimen takes the references that are most similar to it, so the time stays linear.
_MOST_REFERENCES = 8
# A transfer at this share of the median distance from the mean counts half. So the mean goes to where most
# transfers agree: between two cusps it would be wrong, and would lose the specimens' variation.
_OUTLYING, _ROUNDS = 0.5, 8
# Two shapes are registered as whole ones if neither lacks more than this share of the other.
_WHOLE = 0.005


@dataclass(frozen=True, eq=False)
class Reference:
    """A specimen with landmarks to transfer, or none.

    Attributes:
        record: of the template's registration to it. The template itself has none.
        points: NaN where it has nothing to give.
        is_placed: the user has put the point there, and has not just left it.
    """

    member: Member
    record: Path | None
    points: Points
    is_placed: Bool[np.ndarray, " k"]


class Estimate(NamedTuple):
    """What the references say of a specimen's landmarks, its own aside. Lengths are in its unit.

    Attributes:
        spread: the root-mean-square distance of their transfers from the position. It needs two.
        errors: for a reference, the distance to each point that the user placed on it.
    """

    positions: Points
    spread: Float[np.ndarray, " k"]
    errors: Float[np.ndarray, " k"]


class _Vote(NamedTuple):
    positions: Points
    deformation: float


def estimate(job: Job, specimen: Reference, references: Sequence[Reference]) -> Estimate:
    """Each reference is registered to the specimen once, and again only if either or its points change."""
    member, path = (
        specimen.member,
        job.file_of(specimen.member.name, "landmarks" if specimen.record else "template"),
    )
    others = sorted(
        (each for each in references if each.record != specimen.record),
        key=lambda each: float(np.linalg.norm(np.subtract(each.member.signature, member.signature))),
    )[:_MOST_REFERENCES]
    own = read_record(specimen.record) if specimen.record else {}
    if own.get("guided"):
        # Its guide landmarks stay where they were put.
        others = [each for each in references if not each.record]
    keys = [key_of([_state(job, specimen), _state(job, each), each.points.tolist()]) for each in others]

    def compute() -> dict[str, Any]:
        earlier, votes = read_record(path), []
        for key, other in zip(keys, others, strict=True):
            if not other.record:
                votes.append(_Vote(own["landmarks"], own["deformation"]))
            elif key in earlier:
                votes.append(_Vote(earlier[key], earlier[f"{key} deformation"]))
            else:
                votes.append(_vote(job, other, specimen))
        has_point = np.array([np.isfinite(each.points[:, 0]) for each in others])
        positions, spread = _on_surface(member, votes, has_point)
        # A point that the user left where a transfer put it would bear that transfer out.
        is_placed = np.array([each.is_placed for each in others])
        checks = positions if (is_placed == has_point).all() else _on_surface(member, votes, is_placed)[0]
        errors = np.where(specimen.is_placed, np.linalg.norm(checks - specimen.points, axis=1), np.nan)
        stored = {key: vote.positions for key, vote in zip(keys, votes, strict=True)}
        stored |= {
            f"{key} deformation": np.array(vote.deformation) for key, vote in zip(keys, votes, strict=True)
        }
        return stored | Estimate(positions, spread, errors)._asdict()

    placed = [each.is_placed.tolist() for each in (specimen, *others)]
    found = kept(path, [keys, placed, specimen.points.tolist()], compute)
    return Estimate(*(found[name] for name in Estimate._fields))


def write_estimate(job: Job, member: Member, positions: Points) -> None:
    """Writes each file of landmarks that is not the user's."""
    (folder, users), side = (
        job.subfolders.of(member.name),
        load_correspondence(job.subfolders.out / member.name).target,
    )
    with folder.writing(keep_others=True) as scratch:
        for annotation, _, rows in job.subfolders.landmarks:
            if annotation.name not in users:
                job.subfolders.remember(member.name, annotation.as_saved(side, positions[rows]))
                landmarks = annotation.landmarks_on(side, positions[rows], Path(annotation.name).suffix)
                write_landmarks(scratch / annotation.name, landmarks, Path(side.name).stem)


def robust_mean(
    votes: Float[np.ndarray, "r k 3"], weights: Float[np.ndarray, "r k"]
) -> tuple[Points, Float[np.ndarray, " k"]]:
    """With Cauchy's weights, and the spread about it. A vote of NaN says that the place is absent.

    The landmark is missing unless most of the votes with any weight find it.
    """
    is_found = np.isfinite(votes[..., 0]) & (weights > 0)
    rows = 2 * is_found.sum(axis=0) > (weights > 0).sum(axis=0)
    mean, spread = np.full(votes.shape[1:], np.nan), np.full(len(rows), np.nan)
    votes, is_found = np.nan_to_num(votes[:, rows]), is_found[:, rows]
    trust = weights = weights[:, rows] * is_found
    for _ in range(_ROUNDS if rows.any() else 0):
        mean[rows] = np.einsum("rk,rkd->kd", trust / trust.sum(axis=0), votes)
        gaps = np.where(is_found, np.linalg.norm(votes - mean[rows], axis=2), np.nan)
        trust = weights / (1 + np.nan_to_num(gaps / (_OUTLYING * np.nanmedian(gaps, axis=0) + 1e-100)) ** 2)
        spread[rows] = np.where(is_found.sum(axis=0) > 1, np.sqrt(np.nanmean(gaps**2, axis=0)), np.nan)
    return mean, spread


def _on_surface(
    member: Member, votes: Sequence[_Vote], counts: Bool[np.ndarray, "r k"]
) -> tuple[Points, Float[np.ndarray, " k"]]:
    """A reference counts for more the less it must be deformed onto the specimen."""
    weights = counts / np.array([[vote.deformation + 1e-4] for vote in votes])
    positions, spread = robust_mean(np.array([vote.positions for vote in votes]), weights)
    if (between := np.isfinite(spread)).any():
        mesh = member.input.surface.original
        positions[between] = closest_points(mesh, positions[between]).blend(mesh.vertices)
    return positions, spread


def _state(job: Job, each: Reference) -> str:
    return (
        checksum(job.subfolders.out / each.member.name / "match.npz") if each.record else each.member.digest
    )


def _vote(job: Job, reference: Reference, specimen: Reference) -> _Vote:
    result, surface = _registered(job, reference, specimen), reference.member.input.surface
    placed = snapped(Landmarks(reference.points), surface.original, surface.repaired, reference.member.name)
    return _Vote(transfer_points(placed, result.correspondence).positions, deformation_of(result))


def _registered(job: Job, source: Reference, target: Reference) -> Match:
    """It needs no search, since the way through the template is a start."""
    start, end = source.member.input, target.member.input
    first, second = _through_template(job, source), _through_template(job, target)
    scale = start.length / end.length * second.scale / first.scale
    framing = Framing(
        first.mirrored != second.mirrored, None if first.is_whole and second.is_whole else scale
    )
    problem = Problem(target.member.shape, source.member.shape, sides=(framing.mirrored,))
    icp = problem.icp(framing)
    vertices = start.surface.to_file[icp.y.samples]
    on_template = first.to_template[vertices]
    goals = icp.x.fine.points[end.surface.from_file[second.from_template[on_template]]]
    trusted = first.shared_with_template[vertices] * second.shared_of_template[on_template] + 1e-6
    found = replace(problem.from_goals("the template", framing, goals, trusted), framing=framing)
    fit = following_features(icp, icp.registered(found.samples, restart=can_restart(problem, found)))
    return lifted(start, end, Solution(icp, fit, Outcome(found.method, 1.0)))


class _Leg(NamedTuple):
    """A match with the template, between the files' vertices. `scale` is from the template's size."""

    to_template: Int[np.ndarray, " n"]
    from_template: Int[np.ndarray, " t"]
    shared_with_template: Float[np.ndarray, " n"]
    shared_of_template: Float[np.ndarray, " t"]
    mirrored: bool = False
    scale: float = 1.0
    is_whole: bool = True


def _through_template(job: Job, each: Reference) -> _Leg:
    if not each.record:
        same = np.arange(len(each.member.input.surface.original.vertices))
        return _Leg(same, same, np.ones(len(same)), np.ones(len(same)))
    maps, record = load_correspondence(job.subfolders.out / each.member.name), read_record(each.record)
    return _Leg(
        *(maps.target.matches, maps.source.matches, maps.target.overlap, maps.source.overlap, maps.mirrored),
        scale=float(np.linalg.norm(record["transform"][:3, 0])),
        is_whole=max(record["missing"], record["surplus"]) < _WHOLE,
    )
