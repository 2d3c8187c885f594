"""Landmarks in a table: a point or a vertex index in each row, with or without a name."""

import re
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from syncdiff_jax.errors import InputError
from syncdiff_jax.io.frames import axes_of
from syncdiff_jax.io.landmarks.layouts import SPECIMEN_COLUMN, row_specimens, stacked_tables
from syncdiff_jax.io.landmarks.model import (
    DESCRIPTION_COLUMNS,
    NAME_COLUMNS,
    Landmarks,
    Specimen,
    is_long,
    too_many,
)
from syncdiff_jax.io.reading import decode
from syncdiff_jax.io.tables import SUMMARY, Table, named_axes, parse_table
from syncdiff_jax.io.values import VERTEX_COLUMNS, Values, read_array, table_text, text_column


def read_tabular(
    text: str, vertices: Float[np.ndarray, "n 3"] | None, mesh: str, origin: str
) -> list[Specimen]:
    if is_long(text):
        start = parse_table("\n".join(text.split("\n", 1000)[:-1]), named_rows=True)
        # Many specimens need a column that repeats their names, or rows of many points.
        others = set(range(start.cells.shape[1])) - set(_numeric_columns(start)[-3:])
        if len(others) < 3 and all(len(set(start.words(column))) == len(start.cells) for column in others):
            raise too_many()
    table = parse_table(text, named_rows=True)
    numeric = _numeric_columns(table)
    is_one_row = len(table.cells) == 1 and not table.names
    if is_one_row and len(numeric) > 3 and all(map(str.isdecimal, table.cells[0].tolist())):
        return [Specimen((), at_indices(table.numbers(numeric)[0], vertices))]
    if specimens := row_specimens(table, numeric):
        return specimens
    parts = stacked_tables(table, numeric, mesh, origin)
    lines = text.split("\n") if len(parts) == 1 else None
    return [Specimen((name,), _landmarks(part, numeric, vertices, lines)) for name, part in parts]


def index_pairs(data: bytes, is_array: bool) -> Float[np.ndarray, "p 2"] | None:
    """pyFM's landmarks: in each row a vertex of one mesh, and then of the other."""
    if is_array:
        return array if (array := read_array(data)).shape[1:] == (2,) else None
    table = parse_table(decode(data), named_rows=True)
    numeric = _numeric_columns(table)
    return table.numbers(numeric) if len(numeric) == 2 and table.column(*VERTEX_COLUMNS) is None else None


def are_named_points(values: Values) -> bool:
    """Whether a table is one of landmarks, even if it has a row for each vertex. Labels would repeat."""
    header, columns = [name.lower() for name in values.names], values.flat_columns
    if not named_axes(header) and (header or len(columns) != 4):
        return False
    if values.first_number is not None and header and header.pop(0) in NAME_COLUMNS:
        return True
    return any(SPECIMEN_COLUMN.fullmatch(name) or name.startswith("landmark") for name in header) or any(
        (column.dtype.kind == "U" or name in NAME_COLUMNS) and len(np.unique(column)) == len(column)
        for name, column in zip(header or [""] * 4, columns, strict=True)
    )


def _landmarks(
    table: Table, numeric: list[int], vertices: Float[np.ndarray, "n 3"] | None, lines: list[str] | None
) -> Landmarks:
    if not table.named_axes():
        index = table.column(*VERTEX_COLUMNS) if len(numeric) < 3 else None
        if index is not None or (len(numeric) == 1 and not _spills(table, numeric[0])):
            index = numeric[0] if index is None else index
            table = _without_summaries(table, [index])
            found = at_indices(table.numbers([index])[:, 0], vertices)
            return replace(found, names=_names(table, [index], numeric))
        if (
            len(numeric) == table.cells.shape[1] == 2
            and not table.names
            and not np.modf(table.numbers(numeric))[0].any()
        ):
            raise InputError(
                "has two whole numbers a row. If they pair vertices, give --landmarks this file alone"
            )
    axes = table.axes()
    table = _without_summaries(table, axes)
    points, note = table.numbers(axes), table.column(*DESCRIPTION_COLUMNS)
    if (defined := table.column("defined")) is not None:
        points[np.isin(np.strings.lower(table.words(defined)), ["0", "false"])] = np.nan
    # Slicer's tables name their frame by their columns.
    frame = "".join(table.names[axis].strip().upper() for axis in axes) if table.named_axes() else ""
    names, notes = _names(table, axes, numeric), None if note is None else text_column(table, note)
    if lines and not (names or notes):
        points = _with_empty_rows(points, table, lines)
    return Landmarks.of(points, names, frame if frame in ("LPS", "RAS") else None, notes)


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
    if as_indices and landmarks.vertices is not None:
        names = [np.array(landmarks.names)] if landmarks.names else []
        return table_text(["name", "vertex"] * len(names), [*names, landmarks.vertices], delimiter)
    columns = _columns(landmarks, is_named=bool(landmarks.names))
    if landmarks.tool == "slicer":
        # Under any other header, Slicer puts unnamed points at the origin.
        landmarks = landmarks.in_space(space := axes_of(landmarks.space))
        columns = dict(zip(["label", *space.lower()], _columns(landmarks).values(), strict=True))
        columns |= {} if landmarks.present.all() else {"defined": landmarks.present}
    if landmarks.descriptions:
        columns["description"] = np.array(landmarks.descriptions)
    return table_text(list(columns), list(columns.values()), delimiter)


def write_stacked(specimens: list[tuple[str, Landmarks]], delimiter: str) -> str:
    parts = [{"specimen": np.full(len(each), name)} | _columns(each) for name, each in specimens]
    return table_text(
        list(parts[0]), [np.concatenate([part[key] for part in parts]) for key in parts[0]], delimiter
    )


def _columns(landmarks: Landmarks, is_named: bool = True) -> dict[str, np.ndarray]:
    names = {"name": np.array(landmarks.labels)} if is_named else {}
    return names | dict(zip("xyz", landmarks.positions.T, strict=True))


def _without_summaries(table: Table, columns: list[int]) -> Table:
    """A closing row called `Total` or `Mean` is a landmark unless it is just that."""
    count = len(table.cells)
    while count and SUMMARY.fullmatch(next(filter(str.strip, table.cells[count - 1].tolist()), "").strip()):
        count -= 1
    if count == len(table.cells):
        return table
    above, closing = np.split(table.numbers(columns), [count])
    if len(above := above[np.isfinite(above).all(axis=1)]) < 2:
        return table
    with np.errstate(all="ignore"):
        # A spreadsheet saves what it shows, which is rounded.
        rounding = np.where((closing % 1 == 0).all(axis=1), 0.5, 0.05)
        slack = np.minimum(rounding, 0.01 * np.ptp(above, axis=0).max())[:, None]
        found = [
            (np.abs(closing - each) < 1.01 * slack).all(axis=1) for each in (above.sum(0), above.mean(0))
        ]
    return table.take([*range(count), *(count + np.flatnonzero(~np.any(found, axis=0))).tolist()])


def _with_empty_rows(
    points: Float[np.ndarray, "p 3"], table: Table, lines: list[str]
) -> Float[np.ndarray, "q 3"]:
    """Without names, pandas writes a missing point as `,,`. Dropping it would renumber all that follow."""
    first = table.places[0] - 1
    is_empty = [bool(re.fullmatch(r" *([,;\t] *){2,}", line)) for line in lines[: table.places[-1]]]
    while table.names and first and is_empty[first - 1]:
        first -= 1
    places = 1 + first + np.flatnonzero(is_empty[first:])
    return np.insert(points, np.searchsorted(table.places, places), np.nan, axis=0)


def _numeric_columns(table: Table) -> list[int]:
    return [column for column in range(table.cells.shape[1]) if _holds_numbers(table, column)]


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
    note = table.column(*DESCRIPTION_COLUMNS)
    others = [column for column in range(table.cells.shape[1]) if column not in (*used, note)]
    distinct = [column for column in others if len(set(table.words(column))) == len(table.cells)]
    texts = sorted(set(distinct) - set(numeric))
    for column in (
        table.column("name", *NAME_COLUMNS),
        *texts,
        table.column("id"),
        0 if 0 in distinct else None,
    ):
        if column is not None and column in others and any(names := text_column(table, column)):
            return tuple(names)
    return None
