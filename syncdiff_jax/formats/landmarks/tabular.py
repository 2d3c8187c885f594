"""Landmarks in a table: a point or a vertex index in each row, with or without a name."""

import re
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from syncdiff_jax.errors import InputError
from syncdiff_jax.formats.arrays import Space
from syncdiff_jax.formats.landmarks.model import Landmarks
from syncdiff_jax.formats.reading import decode
from syncdiff_jax.formats.tables import Table, read_table
from syncdiff_jax.formats.values import VERTEX_COLUMNS, table_text, text_column

_NAMES = ("name", "label", "landmark", "names", "labels", "landmarks")
# Slicer's tables name their frame by their columns.
_FRAMES: dict[str, Space] = {"lps": "LPS", "ras": "RAS"}


def read_tabular(data: bytes, vertices: Float[np.ndarray, "n 3"] | None) -> Landmarks:
    table = read_table(data)
    columns = range(table.cells.shape[1])
    numeric = [column for column in columns if _holds_numbers(table, column)]
    if not table.named_axes():
        if len(table.cells) == 1 and len(numeric) > 3 and all(map(str.isdecimal, table.cells[0].tolist())):
            return at_indices(table.numbers(numeric)[0], vertices)
        index = table.column(*VERTEX_COLUMNS) if len(numeric) < 3 else None
        if index is not None or (len(numeric) == 1 and not _spills(table, numeric[0])):
            index = numeric[0] if index is None else index
            found = at_indices(table.numbers([index])[:, 0], vertices)
            return replace(found, names=_names(table, [index], numeric))
        if len(numeric) > 7:
            raise InputError(
                f"has {len(numeric)} columns of numbers; give one point a row, under a header with x, y and z"
            )
    axes, points = table.axes(), table.points()
    if (defined := table.column("defined")) is not None:
        points[np.isin(np.strings.lower(table.words(defined)), ["0", "false"])] = np.nan
    frame = "".join(table.names[axis].strip().lower() for axis in axes) if table.names else ""
    names = _names(table, axes, numeric)
    return Landmarks.of(points if names else _with_empty_rows(points, table, data), names, _FRAMES.get(frame))


def at_indices(indices: Float[np.ndarray, " p"], vertices: Float[np.ndarray, "n 3"] | None) -> Landmarks:
    """`indices` count from 0. NaN and −1 are missing points."""
    if vertices is None:
        raise InputError("lists vertex indices, which mean nothing without their mesh")
    indices, count = np.where(np.isnan(indices), -1, indices), len(vertices)
    if (wrong := indices != np.floor(indices)).any():
        raise InputError(f"{indices[wrong][0]:.10g} is not a vertex index, and a point needs 3 coordinates")
    if (wrong := (indices < -1) | (indices >= count)).any():
        raise InputError(
            f"entry {np.argmax(wrong) + 1} is not one of the mesh's {count:,} vertices. "
            "Indices count from 0, and from 1 in a .vts file; is it a list for another mesh?"
        )
    chosen = indices.astype(np.int64)
    return replace(Landmarks.of(np.where(chosen[:, None] < 0, np.nan, vertices[chosen])), vertices=chosen)


def write_tabular(landmarks: Landmarks, delimiter: str, *, as_indices: bool = False) -> str:
    header, columns = ["x", "y", "z"], list(landmarks.positions.T)
    if as_indices and landmarks.vertices is not None:
        header, columns = ["vertex"] if landmarks.names else [], [landmarks.vertices]
    if landmarks.names:
        header, columns = ["name", *header], [np.array(landmarks.names), *columns]
    return table_text(header, columns, delimiter)


def _with_empty_rows(points: Float[np.ndarray, "p 3"], table: Table, data: bytes) -> Float[np.ndarray, "q 3"]:
    """Without names, pandas writes a missing point as `,,`. Dropping it would renumber all that follow."""
    lines, first = decode(data).split("\n"), table.places[0] - 1
    is_empty = [bool(re.fullmatch(r" *([,;\t] *){2,}", line)) for line in lines[: table.places[-1]]]
    while table.names and first and is_empty[first - 1]:
        first -= 1
    places = 1 + first + np.flatnonzero(is_empty[first:])
    return np.insert(points, np.searchsorted(table.places, places), np.nan, axis=0)


def _holds_numbers(table: Table, column: int) -> bool:
    """By most of its cells, so that a mistyped number is refused and not taken for a name."""
    words = [word for word in table.words(column) if word]
    numbers = [re.fullmatch(r"(?i)[-+−]?[.,]?\d[\d.,]*(e[-+]?\d+)?( *#.*)?|#?n/?an?", word) for word in words]
    return 2 * sum(map(bool, numbers)) > len(words)


def _spills(table: Table, column: int) -> bool:
    """Whether more follows the only column of numbers than a name: coordinates that were not understood."""
    return sum(any(table.words(later)) for later in range(column + 1, table.cells.shape[1])) > 1


def _names(table: Table, used: list[int], numeric: list[int]) -> tuple[str, ...] | None:
    """From the column that the header calls so, or else the first of text, or else one of IDs."""
    others = [column for column in range(table.cells.shape[1]) if column not in used]
    distinct = [column for column in others if len(set(table.words(column))) == len(table.cells)]
    texts = [column for column in distinct if column not in numeric]
    for column in (table.column(*_NAMES), *texts, table.column("id"), 0 if 0 in distinct else None):
        if column is not None and column in others and any(names := text_column(table, column)):
            return tuple(names)
    return None
