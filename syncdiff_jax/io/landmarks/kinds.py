"""Which reader or writer a landmark file needs."""

import logging
import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int

from syncdiff_jax.errors import InputError
from syncdiff_jax.io.files import write_text
from syncdiff_jax.io.landmarks import markups, meshlab, morphometric, tabular
from syncdiff_jax.io.landmarks.model import (
    MAX_LANDMARKS,
    Landmarks,
    Specimen,
    is_long,
    one_line,
    pick,
    too_many,
)
from syncdiff_jax.io.lists import read_index_file
from syncdiff_jax.io.reading import decode, naming, opening, read_bytes
from syncdiff_jax.io.values import read_array, save_array

MAX_LANDMARK_BYTES = 2**26

Reader = Callable[[str], Landmarks | list[Specimen]]

_READERS: dict[str, Reader] = {
    ".json": markups.read_json,
    ".fcsv": markups.read_fcsv,
    ".pp": meshlab.read_picked_points,
    ".tps": morphometric.read_tps,
    ".nts": morphometric.read_ntsys,
    ".dta": morphometric.read_ntsys,
    ".ckpt": morphometric.read_checkpoint,
}
# Under any other suffix, a file is a table unless it starts like one of these.
_OPENINGS: dict[str, Reader] = {
    r"\s*version 1\.0": morphometric.read_pts,
    r"\s*LM3? *= *\d": morphometric.read_tps,
    r"(.*\n)*? *\[(individuals|rawpoints)\]": morphometric.read_morphologika,
    r"""(\s*+["'].*\n)*+\s*1 +\d+(L .*|.* dim *= *\d)""": morphometric.read_ntsys,
}
_WRITERS: dict[str, Callable[[Landmarks], str]] = {
    ".json": markups.write_markups,
    ".fcsv": markups.write_fcsv,
    ".pp": meshlab.write_picked_points,
    ".pts": morphometric.write_pts,
    ".csv": partial(tabular.write_tabular, delimiter=","),
    ".tsv": partial(tabular.write_tabular, delimiter="\t"),
    ".txt": partial(tabular.write_tabular, delimiter="\t", as_indices=True),
}
_WRITERS_OF_MANY: dict[str, Callable[[list[tuple[str, Landmarks]]], str]] = {
    ".tps": morphometric.write_tps,
    ".nts": morphometric.write_ntsys,
    ".dta": morphometric.write_ntsys,
    ".csv": partial(tabular.write_stacked, delimiter=","),
    ".tsv": partial(tabular.write_stacked, delimiter="\t"),
}
WRITTEN_SUFFIXES = tuple(_WRITERS | _WRITERS_OF_MANY | dict.fromkeys((".npy", ".vts")))

_log = logging.getLogger(__name__)


def is_landmark_file(path: Path) -> bool:
    """Whether it can hold nothing else. A table or an array may hold values too."""
    suffix = path.suffix.lower()
    if suffix in (*_READERS, ".pts", ".vts"):
        return True
    try:
        return _reader_by_opening(decode(opening(path, 2**12))) is not None
    except InputError:
        return False


def read_landmarks(path: Path, vertices: Float[np.ndarray, "n 3"] | None = None, name: str = "") -> Landmarks:
    """`vertices` are what a list of indices refers to, and the mesh's `name` picks one of many specimens."""
    specimens = _read(path, vertices, name)
    with naming(path):
        if not len(landmarks := pick(specimens, name)):
            raise InputError("holds no landmarks")
    if len(landmarks) < (most := max(len(each.landmarks) for each in specimens)):
        _log.warning("%s: has %d points for %s, and %d for another", path, len(landmarks), name, most)
    return landmarks


def read_specimens(path: Path) -> list[tuple[str, Landmarks]]:
    return [(each.name, each.landmarks) for each in _read(path, None, "")]


def from_array(array: np.ndarray, vertices: Float[np.ndarray, "n 3"] | None = None) -> Landmarks:
    if array.dtype.kind not in "iuf" or array.shape[1:] not in ((), (3,)) or not (array.ndim and array.size):
        raise InputError(
            f"expected points of shape (p, 3) or vertex indices (p,), not {array.dtype} {array.shape}"
        )
    with np.errstate(all="ignore"):
        array = array.astype(float)
    return Landmarks.of(array) if array.ndim == 2 else tabular.at_indices(array, vertices)


def write_landmarks(path: Path, landmarks: Landmarks, name: str = "") -> None:
    """`name` is the specimen's. Landmarks that have `vertices` are written as those to `.txt` and `.vts`."""
    suffix, landmarks = path.suffix.lower(), _in_lines(landmarks)
    if suffix == ".json" and landmarks.tool == "scalismo" and not path.name.lower().endswith(".mrk.json"):
        write_text(path, markups.write_scalismo(landmarks))
    elif suffix in _WRITERS:
        write_text(path, _WRITERS[suffix](landmarks))
    elif suffix in _WRITERS_OF_MANY:
        write_specimens(path, [(name or path.stem, landmarks)])
    elif suffix == ".npy":
        save_array(path, landmarks.positions)
    elif suffix == ".vts":
        if landmarks.vertices is None or not landmarks.present.all():
            raise InputError(f"{path}: has no place for a point that is missing or on no vertex; use .csv")
        write_text(path, "".join(f"{vertex + 1}\n" for vertex in landmarks.vertices.tolist()))
    else:
        raise InputError(f"{path}: landmarks can be saved as .mrk{', '.join(WRITTEN_SUFFIXES)}")
    if loss := _loss(suffix, landmarks):
        _log.warning("%s: %s; .mrk.json and .csv keep everything", path.name, loss)


def write_specimens(path: Path, specimens: Iterable[tuple[str, Landmarks]]) -> None:
    """As TPS, as NTSYS, or as a table with a column `specimen`, which alone keeps the points' names."""
    with naming(path):
        if path.suffix.lower() not in _WRITERS_OF_MANY:
            raise InputError(f"several specimens can be saved as {', '.join(_WRITERS_OF_MANY)}")
        text = _WRITERS_OF_MANY[path.suffix.lower()](
            [(one_line(n), _in_lines(each)) for n, each in specimens]
        )
    write_text(path, text)


def _read(path: Path, vertices: Float[np.ndarray, "n 3"] | None, name: str) -> list[Specimen]:
    suffix = path.suffix.lower()
    with naming(path):
        data = read_bytes(path, MAX_LANDMARK_BYTES)
    indices = _listed_vertices(path, vertices) if suffix == ".vts" else None
    with naming(path):
        found: Landmarks | list[Specimen]
        if indices is not None or suffix == ".npy":
            found = from_array(read_array(data) if indices is None else indices, vertices)
        else:
            # A cell of an .fcsv keeps the carriage return of a file that it was once read from.
            is_mixed = suffix == ".fcsv" and b"\n" in data
            text = decode(data.replace(b"\r,", b",") if is_mixed else data)
            reader = _READERS.get(suffix) or _reader_by_opening(text[: 2**12])
            if reader in (markups.read_fcsv, morphometric.read_pts, meshlab.read_picked_points) and is_long(
                text
            ):
                raise too_many()
            found = reader(text) if reader else tabular.read_tabular(text, vertices, name, str(path))
        specimens = [Specimen((), found)] if isinstance(found, Landmarks) else found
        if any(len(each.landmarks) > MAX_LANDMARKS for each in specimens):
            raise too_many()
        return specimens


def _listed_vertices(path: Path, vertices: Float[np.ndarray, "n 3"] | None) -> Int[np.ndarray, " p"]:
    """A `.vts` file counts from 1, unless the coordinates beside its indices show otherwise."""
    file = read_index_file(path)
    return file.counted_from(0 if vertices is not None and file.base_on(vertices) == 0 else 1)


def _reader_by_opening(text: str) -> Reader | None:
    return next((reader for start, reader in _OPENINGS.items() if re.match(start, text, re.IGNORECASE)), None)


def _in_lines(landmarks: Landmarks) -> Landmarks:
    names, notes = (each and tuple(map(one_line, each)) for each in (landmarks.names, landmarks.descriptions))
    return replace(landmarks, names=names, descriptions=notes)


def _loss(suffix: str, landmarks: Landmarks) -> str | None:
    """What the format cannot say, or its readers get wrong."""
    if suffix == ".fcsv" and re.search(r'[,"=#]', "".join(landmarks.labels + landmarks.notes)):
        return 'geomorph and Morpho misread an .fcsv with any of , " = # in a name or description'
    if suffix not in _WRITERS and landmarks.labels != Landmarks(landmarks.positions).labels:
        return "has no place for the points' names"
    if landmarks.descriptions and suffix not in (".json", ".fcsv", ".csv", ".tsv", ".txt"):
        return "has no place for the points' descriptions"
    return None
