"""The landmarks that a user has saved in a specimen's folder."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial import KDTree

from syncdiff_jax.errors import InputError
from syncdiff_jax.io.landmarks.kinds import read_landmarks
from syncdiff_jax.io.landmarks.model import Landmarks
from syncdiff_jax.scans.results.gaps import are_near, diagonal
from syncdiff_jax.scans.results.inputs import Input
from syncdiff_jax.scans.results.landmarks import place_landmarks
from syncdiff_jax.scans.study.lists import loosely
from syncdiff_jax.scans.study.members import Member
from syncdiff_jax.scans.study.models import ESTIMATED
from syncdiff_jax.scans.study.subfolders import Subfolders

# As a share of the mesh's diagonal. Saving a file rounds its points, but by less than this.
_UNMOVED = 1e-3


@dataclass(frozen=True, eq=False)
class Corrections:
    """A row for each landmark of the study.

    Attributes:
        is_given: the user's file has the say on it, even that it is missing.
        is_moved: it lies where no transfer has ever put it.
        is_near: it lies on the surface, or nearly.
        notes: a phrase for each file.
        remarks: on the points that do not.
    """

    positions: Float[np.ndarray, "k 3"]
    is_given: Bool[np.ndarray, " k"]
    is_moved: Bool[np.ndarray, " k"]
    is_near: Bool[np.ndarray, " k"]
    notes: list[str]
    remarks: list[str]

    @property
    def doubt(self) -> str:
        """A joint's centre is rightly off the surface, but most points are if the mesh was replaced."""
        is_off = 2 * self.is_near.sum() < np.isfinite(self.positions[:, 0]).sum()
        return "most of your landmarks on it lie off its surface" if is_off and self.is_moved.any() else ""


def read_corrections(subfolders: Subfolders, member: Member) -> Corrections:
    (folder, users), own, count = subfolders.of(member.name), member.input, len(subfolders.labels)
    found = Corrections(np.full((count, 3), np.nan), *np.zeros((3, count), bool), [], [])  # type: ignore[call-arg]
    mesh, history = own.surface.original, KDTree(subfolders.history(member.name))
    for annotation, placed, rows in subfolders.landmarks:
        if annotation.name in users:
            points, remark = _read(folder.path / annotation.name, placed.landmarks, own)
            present = np.arange(count)[rows][np.isfinite(points).all(axis=1)]
            found.positions[rows], found.is_given[rows] = points, True
            found.is_moved[present] = history.query(found.positions[present])[0] > _UNMOVED * diagonal(mesh)
            found.is_near[present] = are_near(mesh, found.positions[present])
            state = "corrected" if found.is_moved[rows].any() else "saved, but no point moved"
            found.notes.append(f"{annotation.name} {state}")
            found.remarks.extend(filter(None, [remark]))
    return found


def _read(path: Path, template: Landmarks, own: Input) -> tuple[Float[np.ndarray, "p 3"], str]:
    """The user's points just as they were put, in the template's order, and any remark on them."""
    mesh, remark = own.surface.original, ""
    given = read_landmarks(path, mesh.vertices, own.name)
    if ESTIMATED in given.notes:
        raise InputError(
            f"{path}: has estimates of `project`, which are no corrections; "
            f"remove the points that it calls {ESTIMATED}"
        )
    try:
        given = place_landmarks(path, mesh, own.name, space=own.space).landmarks
    except InputError as error:
        given, remark = given.in_space(own.space or "LPS"), str(error).replace(str(path), path.name)
    ours, theirs = ([loosely(label) for label in side.labels] for side in (template, given))
    if given.names and len({*ours}) == len(ours) and len({*theirs}) == len(theirs) and {*theirs} <= {*ours}:
        positions = np.full((len(template), 3), np.nan)
        positions[[ours.index(label) for label in theirs]] = given.positions
        return positions, remark
    is_reordered = given.names and any(a != b and b in ours for a, b in zip(ours, theirs, strict=False))
    if len(given) != len(template) or is_reordered:
        raise InputError(
            f"{path}: its {len(given)} corrected landmarks are not the template's {len(template)}, "
            "by name or in order. Mend it, or delete it to have them transferred again"
        )
    return given.positions, remark
