"""Files with a row for each vertex of a mesh: tables and NumPy arrays of labels, values or colours."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Bool

from syncdiff_jax.errors import InputError
from syncdiff_jax.io.files import atomic_write, write_text
from syncdiff_jax.io.reading import decode, naming, npy_array, read_bytes
from syncdiff_jax.io.tables import Table, read_table

VERTEX_COLUMNS = ("vertex", "vertex_index", "vertex index", "vertex_id", "vertices", "index", "idx")
_DELIMITERS = {".csv": ",", ".tsv": "\t"}
# What a spreadsheet would run, after any apostrophes that guard it.
_FORMULA = re.compile(r"'*[=+\-@]")


@dataclass(frozen=True, eq=False)
class Values:
    """A table's columns, or one array, with a row for each vertex.

    Attributes:
        names: the header, if there is one.
        first_number: if a column numbered the rows, its start. That column is not in `columns`.
        is_shading: the first is colours, which may be blended although they are whole numbers.
        absent: the rows that have no value, whatever `columns` holds there.
    """

    columns: tuple[np.ndarray, ...]
    names: tuple[str, ...] = ()
    first_number: int | None = None
    is_shading: bool = False
    absent: Bool[np.ndarray, " n"] | None = None

    def __len__(self) -> int:
        return len(self.columns[0])

    @property
    def array(self) -> np.ndarray:
        return self.columns[0] if len(self.columns) == 1 else np.column_stack(self.columns)

    @property
    def flat_columns(self) -> list[np.ndarray]:
        return [column for block in self.columns for column in block.reshape(len(block), -1).T]

    def blanked(self, array: np.ndarray) -> np.ndarray:
        """With its type's "none" in the absent rows: NaN, "", false, or −1 unless that is in use."""
        if self.absent is None or not self.absent.any():
            return array
        none: object = {"f": np.nan, "U": "", "b": False}.get(array.dtype.kind)
        if none is None:
            array = array.astype(np.int64 if array.dtype.kind == "u" else array.dtype)
            none = array.min() - 1 if (array == -1).any() else -1
        array = array.copy()
        array[self.absent] = none
        return array


def read_values(path: Path, count: int) -> Values:
    """`count` is the number of rows to expect, which tells a header from text. There may be other rows."""
    with naming(path):
        data = read_bytes(path)
        if path.suffix.lower() == ".npy":
            return Values((np.atleast_1d(read_array(data)),))
        table = _one_column(data) or read_table(data)
        if not table.names and len(table.cells) == count + 1 and _column(table, 0).dtype.kind == "U":
            table = Table(tuple(table.cells[0].tolist()), table.cells[1:], table.places[1:])
        filled = [column for column in range(table.cells.shape[1]) if any(table.words(column))]
        if not filled:
            raise InputError("holds no values")
        columns = [_column(table, column) for column in filled]
        names = tuple(table.names[column] if column < len(table.names) else "" for column in filled)
        names = names if any(names) else ()
        named = table.column(*VERTEX_COLUMNS)
        at = filled.index(named) if named in filled else 0
        if len(columns) > 1 and columns[at].dtype.kind != "U" and (first := columns[at].min()) in (0, 1):
            order = np.argsort(columns[at])
            if (columns[at][order] == first + np.arange(len(order))).all():
                del columns[at]
                names = names[at : at + 1] + names[:at] + names[at + 1 :]
                return Values(tuple(column[order] for column in columns), names, int(first))
        return Values(tuple(columns), names)


def write_values(path: Path, values: Values) -> None:
    """As an array to `.npy`, and otherwise as a table."""
    if path.suffix.lower() == ".npy":
        save_array(path, values.blanked(values.array))
        return
    absent = False if values.absent is None else values.absent
    columns = [np.ma.array(column, mask=absent) for column in values.flat_columns]
    if values.first_number is not None:
        columns.insert(0, values.first_number + np.ma.arange(len(values)))
    write_text(path, table_text(values.names, columns, _DELIMITERS.get(path.suffix.lower(), "\t")))


def read_array(data: bytes) -> np.ndarray:
    array = npy_array(data).copy()
    if array.dtype.kind not in "biufUS" or not array.size:
        raise InputError(f"holds {array.size} values of type {array.dtype}; expected numbers or text")
    if array.dtype.kind != "S":
        return array
    return np.array([decode(word) for word in array.flat]).reshape(array.shape)


def save_array(path: Path, array: np.ndarray) -> None:
    with atomic_write(path) as stream:
        np.save(stream, array)


def table_text(header: Sequence[str], columns: Sequence[np.ndarray], delimiter: str) -> str:
    """Numbers are exact, and masked cells are `NaN` or `NA`.

    Text that a spreadsheet would run gets an apostrophe, which `text_column` drops.
    """

    def quoted(text: str) -> str:
        text = guarded(text)
        plain = r"[\w.'-]+( [\w.'-]+)*" if len(columns) == 1 else r"[\w.'-]+"
        return text if re.fullmatch(plain, text) else '"{}"'.format(text.replace('"', '""'))

    def cells(column: np.ndarray) -> list[str]:
        if column.dtype.kind == "U":
            return ["NA" if cell is None else quoted(cell) for cell in column.tolist()]
        numbers = (column.astype(int) if column.dtype.kind == "b" else column).astype(str)
        return ["NaN" if cell in ("nan", None) else cell for cell in numbers.tolist()]

    rows = [*([map(quoted, header)] if header else []), *zip(*map(cells, columns), strict=True)]
    return "".join(f"{delimiter.join(row)}\n" for row in rows)


def guarded(text: str) -> str:
    """With an apostrophe in front, if a spreadsheet would run it."""
    return "'" * bool(_FORMULA.match(text)) + text


def unguarded(text: str) -> str:
    return text[1:] if text[:1] == "'" and _FORMULA.match(text) else text


def text_column(table: Table, column: int) -> list[str]:
    return list(map(unguarded, table.words(column)))


def _one_column(data: bytes) -> Table | None:
    """Single columns that would be split: names with spaces, and numbers with decimal commas."""
    lines = enumerate(map(str.strip, decode(data).split("\n")), 1)
    rows = {place: line for place, line in lines if line and not line.startswith("#")}
    texts = list(rows.values())
    body = "\n".join(texts[1:])
    are_names = not re.search(r'(?m)[,;|\t"]|^[-+]?[\d.]+\s|\s[-+]?\d*\.\d', body) and " " in body
    # Whole numbers do not start with a zero, as a tenth of all decimals do.
    are_decimals = re.search(r",0\d", body) and not re.search(r"[^\d,eE+\-\nNAan]|,.*,", body)
    if not (are_names or are_decimals):
        return None
    has_header = bool(are_decimals and re.search(r"[^\d,eE+\-NAan]", texts[0]))
    cells = np.array(texts[has_header:], np.dtypes.StringDType())[:, None]
    return Table(tuple(texts[:has_header]), cells, np.array(list(rows)[has_header:]))


def _column(table: Table, column: int) -> np.ndarray:
    """Integers, floats or text. Decimals with a mistyped cell among them are refused, not taken for text."""
    words = table.words(column)
    if all(re.fullmatch(r"[-+]?\d{1,18}", word) for word in words):
        return np.array(list(map(int, words)))
    try:
        return table.numbers([column])[:, 0]
    except InputError:
        if 2 * sum(bool(re.fullmatch(r"[-+]?\d*[.,]\d+([eE][-+]?\d+)?", word)) for word in words) > len(
            words
        ):
            raise
        return np.array(text_column(table, column))
