"""Which reader or writer a landmark file needs, by its suffix."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path, PureWindowsPath

import numpy as np
from jaxtyping import Float

from syncdiff_jax.errors import InputError
from syncdiff_jax.files import write_text
from syncdiff_jax.formats.landmarks.meshlab import read_picked_points, write_picked_points
from syncdiff_jax.formats.landmarks.model import Landmarks, one_line
from syncdiff_jax.formats.landmarks.morphometric import parse_tps, read_pts, tps_record, write_pts
from syncdiff_jax.formats.landmarks.slicer import read_fcsv, read_markups, write_fcsv, write_markups
from syncdiff_jax.formats.landmarks.tabular import at_indices, read_tabular, write_tabular
from syncdiff_jax.formats.lists import read_indices
from syncdiff_jax.formats.reading import decode, naming, read_bytes
from syncdiff_jax.formats.values import read_array, save_array

# These hold nothing but landmarks. Any other file is taken for a table, which may hold values too.
LANDMARK_SUFFIXES = (".json", ".fcsv", ".pp", ".tps", ".pts", ".vts")

_READERS: dict[str, Callable[[bytes], Landmarks]] = {
    ".json": read_markups,
    ".fcsv": read_fcsv,
    ".pp": read_picked_points,
}
_WRITERS: dict[str, Callable[[Landmarks], str]] = {
    ".json": write_markups,
    ".fcsv": write_fcsv,
    ".pp": write_picked_points,
    ".pts": write_pts,
    ".csv": partial(write_tabular, delimiter=","),
    ".tsv": partial(write_tabular, delimiter="\t"),
    ".txt": partial(write_tabular, delimiter="\t", as_indices=True),
}


def read_landmarks(path: Path, vertices: Float[np.ndarray, "n 3"] | None = None, name: str = "") -> Landmarks:
    """`vertices` are what a list of indices refers to, and the mesh's `name` picks one of many specimens."""
    suffix = path.suffix.lower()
    indices = read_indices(path) if suffix == ".vts" else None
    with naming(path):
        data = read_bytes(path)
        if indices is not None:
            landmarks = at_indices(indices.astype(float), vertices)
        elif suffix == ".npy":
            landmarks = from_array(read_array(data), vertices)
        elif suffix == ".tps":
            landmarks = _specimen(parse_tps(data), name)
        elif suffix in _READERS:
            landmarks = _READERS[suffix](data)
        elif re.match(r"(?i)\s*version 1\.0", decode(data)):
            landmarks = read_pts(data)
        else:
            landmarks = read_tabular(data, vertices)
        if not len(landmarks):
            raise InputError("holds no landmarks")
        return landmarks


def from_array(array: np.ndarray, vertices: Float[np.ndarray, "n 3"] | None = None) -> Landmarks:
    if array.dtype.kind not in "iuf" or array.shape[1:] not in ((), (3,)) or not (array.ndim and array.size):
        raise InputError(
            f"expected points of shape (p, 3) or vertex indices (p,), not {array.dtype} {array.shape}"
        )
    return Landmarks.of(array) if array.ndim == 2 else at_indices(array.astype(float), vertices)


def write_landmarks(path: Path, landmarks: Landmarks, name: str = "") -> None:
    """`name` is the specimen's. Landmarks that have `vertices` are written as those to `.txt` and `.vts`."""
    suffix = path.suffix.lower()
    landmarks = replace(landmarks, names=landmarks.names and tuple(map(one_line, landmarks.names)))
    if suffix in _WRITERS:
        write_text(path, _WRITERS[suffix](landmarks))
    elif suffix == ".tps":
        write_text(path, tps_record(name or path.stem, landmarks))
    elif suffix == ".npy":
        save_array(path, landmarks.positions)
    elif suffix == ".vts":
        if landmarks.vertices is None or not landmarks.present.all():
            raise InputError(f"{path}: has no place for a point that is missing or on no vertex; use .csv")
        write_text(path, "".join(f"{vertex + 1}\n" for vertex in landmarks.vertices.tolist()))
    else:
        raise InputError(
            f"{path}: landmarks can be saved as .mrk.json, .fcsv, .pp, .tps, .pts, "
            ".csv, .tsv, .txt, .npy or .vts"
        )


def _specimen(specimens: list[tuple[str, Landmarks]], name: str) -> Landmarks:
    if len(specimens) < 2:
        return specimens[0][1] if specimens else Landmarks.of([])
    wanted = {name.casefold(), Path(name).stem.casefold()} - {""}
    # An ID may be a whole path to a scan, and from Windows.
    for plain in (str, lambda text: PureWindowsPath(text).stem):
        found = [landmarks for each, landmarks in specimens if plain(each).casefold() in wanted]
        if len(found) == 1:
            return found[0]
    listed = ", ".join(repr(each) for each, _ in specimens[:3])
    raise InputError(
        f"holds {len(specimens):,} specimens ({listed}{', …' * (len(specimens) > 3)}), and no single one has "
        f"the mesh's name{f' {name!r}' * bool(name)} as its ID; give it that ID, or a file of its own"
    )
