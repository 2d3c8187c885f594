"""What a user tells a study in plain files: exclusions, guide landmarks, and corrected landmarks."""

import logging
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from unicodedata import normalize

import numpy as np

from syncdiff_jax.errors import InputError
from syncdiff_jax.io.landmarks import WRITTEN_SUFFIXES, Landmarks, read_landmarks
from syncdiff_jax.io.reading import decode, naming
from syncdiff_jax.scans.results.landmarks import listed, place_landmarks
from syncdiff_jax.scans.results.matched import Input

EXCLUSIONS = "exclude.txt"

_log = logging.getLogger(__name__)


def read_exclusions(out: Path, meshes: Mapping[str, Path]) -> dict[str, str]:
    """The reason for each mesh that `exclude.txt` names. A line has a name, then any `# reason`."""
    if not (path := out / EXCLUSIONS).exists():
        return {}
    with naming(path):
        lines = decode(path.read_bytes(), guess_code_page=True).split("\n")
    names = {_plain(spelling): name for name, file in meshes.items() for spelling in (file.name, name)}
    excluded, unknown = {}, []
    for line in lines:
        # A name may hold any of these signs itself, so the longest that fits is taken.
        ends = [sign.start() for sign in re.finditer(r"[#,;\t]|$", line)]
        if end := max((end for end in ends if _plain(line[:end]) in names), default=0):
            excluded[names[_plain(line[:end])]] = line[end:].strip('#,;\t "') or f"listed in {EXCLUSIONS}"
        elif line[: ends[0]].strip():
            unknown.append(line[: ends[0]].strip())
    if unknown:
        _log.warning("%s: no mesh is called %s", path, listed(unknown))
    return excluded


def is_guide(name: str) -> bool:
    return name.lower().startswith("guide.") and name.lower().endswith(WRITTEN_SUFFIXES)


def find_guide(folder: Path) -> Path | None:
    found = sorted(path for path in folder.iterdir() if is_guide(path.name)) if folder.is_dir() else []
    if len(found) > 1:
        raise InputError(
            f"{found[0]} and {found[1].name}: a mesh has one file of guide landmarks; remove one"
        )
    return found[0] if found else None


def read_corrected(path: Path, carried: Landmarks, own: Input) -> tuple[Landmarks, str]:
    """The user's points just as they were put, in the order of the carried ones, and any doubt about them."""
    mesh, doubt = own.surface.original, ""
    given = read_landmarks(path, mesh.vertices, own.name)
    try:
        given = place_landmarks(path, mesh, own.name, space=own.space).landmarks
    except InputError as error:
        # A joint's centre is rightly off the surface, but so are points from before the mesh was replaced.
        given, doubt = given.in_space(own.space or "LPS"), str(error).replace(str(path), path.name)
    ours, theirs = ([_plain(label) for label in side.labels] for side in (carried, given))
    if given.names and len({*ours}) == len(ours) and len({*theirs}) == len(theirs) and {*theirs} <= {*ours}:
        positions = np.full((len(carried), 3), np.nan)
        positions[[ours.index(label) for label in theirs]] = given.positions
        return replace(carried, positions=positions), doubt
    is_reordered = given.names and any(a != b and b in ours for a, b in zip(ours, theirs, strict=False))
    if len(given) != len(carried) or is_reordered:
        raise InputError(
            f"{path}: its {len(given)} corrected landmarks are not the template's {len(carried)}, by name or "
            "in order. Mend it, or delete it to have them carried again"
        )
    return replace(carried, positions=given.positions), doubt


def _plain(name: str) -> str:
    """`quality.csv` puts an apostrophe before some names."""
    return normalize("NFKC", name).strip().strip("\"'").casefold()
