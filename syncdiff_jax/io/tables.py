"""Tables of text, as people, scripts and spreadsheets write them."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median_high

import numpy as np
from jaxtyping import Float, Int

from syncdiff_jax.errors import InputError
from syncdiff_jax.io.reading import check_unpacked, decode

_TEXT = np.dtypes.StringDType()
_SPACES = " "
_PREAMBLE_ROWS = 100
_ROWS_AT_ONCE = 2**15
# In usual rows. Otherwise one stray line would widen every row, in time and in memory.
_WIDEST_ROW = 20
_COMMENT_MARKS = ("#", "//", "%")
_FILLED = re.compile(r"""[^\s,;|"]""")
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_NUMBER = re.compile(r"[-+−]?((\d[\d.,]*|[.,]\d+)([eEdD][-+−]?\d+)?|inf(inity)?)", re.IGNORECASE)
_MISSING = re.compile(r"[-+]?(nan(\(\w*\))?|1\.#(IND|QNAN|INF)\d*)|#?n/?a|null|none", re.IGNORECASE)
_SHEET_ERROR = re.compile(r"#N/A|#[A-Z/0]+[!?]")
SUMMARY = re.compile(r"((grand|sub) ?)?totals?:?|(sum|summe|gesamt|mean|average):?", re.IGNORECASE)
_BRACKETS = r"(?<!\s)\s*+[(\[][^)\]]{0,80}[)\]]"
_UNIT = re.compile(_BRACKETS + r"|[\s_/.](in )?([mcuµμn]?m|px)$", re.IGNORECASE)
POSITION = re.compile(r"p|v|pos(ition)?|points?|coord(inate)?s?|vert(ex|ices)?|loc(ation)?|world")
_QUOTED = re.compile(r'(?<![^,;|\s])"(?:[^"]|"")*+"(?![^,;|\s])')
_PLAIN_SIGNS = str.maketrans("−,dD", "-.ee")


@dataclass(frozen=True, eq=False)
class Table:
    """The rows below a file's title and header.

    Attributes:
        names: the header's name for each column, or nothing if there is no header.
        cells: text, with "" where a row is short.
        places: each row's 1-based line in the file.
    """

    names: tuple[str, ...]
    cells: np.ndarray
    places: Int[np.ndarray, " rows"]

    def error(self, row: int | np.integer, cause: str) -> InputError:
        return InputError(f"line {self.places[row]}: {cause}")

    def column(self, *names: str) -> int | None:
        """The column with the first of these lower-case names that the header has, in any case."""
        header = [_plain(name) for name in self.names]
        return next((header.index(name) for name in names if name in header), None)

    def take(self, rows: Sequence[int], without: int | None = None) -> "Table":
        """Some of the rows, with the column `without` emptied."""
        cells = self.cells[list(rows)]
        if without is not None:
            cells[:, without] = ""
        return Table(self.names, cells, self.places[list(rows)])

    def words(self, column: int) -> list[str]:
        return [cell.strip() for cell in self.cells[:, column].tolist()]

    def numbers(self, columns: Sequence[int]) -> Float[np.ndarray, "rows columns"]:
        """With decimal points or decimal commas. An empty cell or `NA` is NaN."""
        values, marks = np.empty((len(self.cells), len(columns))), {}
        for place, column in enumerate(columns):
            cells = self.cells[:, column]
            for mark in ".,":
                if (found := np.strings.find(cells, mark) >= 0).any():
                    marks[mark] = int(np.argmax(found)), str(cells[np.argmax(found)]).strip()
            try:
                values[:, place] = cells.astype(np.float64)
            except ValueError:
                values[:, place] = [self._number(row, cell) for row, cell in enumerate(self.words(column))]
        if len(marks) == 2:
            row, cell = marks[","]
            raise self.error(row, f"{cell!r} has a comma and others a point; save it without digit grouping")
        return values

    def _number(self, row: int, cell: str) -> float:
        if not cell or _MISSING.fullmatch(cell):
            return np.nan
        try:
            return float(cell.partition("#")[0].translate(_PLAIN_SIGNS))
        except ValueError:
            raise self.error(row, f"{cell[:30]!r} is not a number") from None

    def named_axes(self) -> list[int] | None:
        """The columns that the header calls x, y and z, in any usual spelling."""
        return named_axes(self.names)

    def axes(self) -> list[int]:
        """The columns of x, y and z: by name or else the first three of numbers, after any of ids."""
        if named := self.named_axes():
            return named
        if any(self.column(axis) is not None for axis in "xyz"):
            raise InputError(
                f"its header does not name each of x, y and z once: {', '.join(self.names)[:80]}"
            )
        sample = self.cells[:_PREAMBLE_ROWS].T.tolist()
        columns = [column for column, cells in enumerate(sample) if any(map(_starts_as_numbers, cells))]
        if len(columns) < 3:
            raise self.error(0, f"a point needs 3 coordinates, not {len(columns)}")
        if len(columns) > 3:
            values = self.numbers(columns[:4])
            whole = (
                ~(np.abs(np.modf(values)[0]) > 0).any(axis=0) if np.isfinite(values[:, 0]).all() else [False]
            )
            distinct = len(np.unique(values[:, 0])) == len(values)
            if whole[0] and distinct and ((np.diff(values[:, 0]) > 0).all() or not any(whole[1:3])):
                return columns[1:4]
            if whole[0] and not any(whole[1:]) and len(columns) % 3:
                raise InputError("its first column may be ids or x; add a header that names x, y and z")
        return columns[:3]

    def points(self) -> Float[np.ndarray, "rows 3"]:
        with np.errstate(invalid="ignore"):
            return self.numbers(self.axes())


def read_table(data: bytes) -> Table:
    return parse_table(decode(data))


def parse_table(text: str, *, named_rows: bool = False) -> Table:
    """Finds the delimiter and the header. Titles, comments, totals and empty rows are passed over.

    With `named_rows`, a row called `#3` or `Total` stays if it has the form of the others.
    """
    texts = _records(text)
    rows = [row for row, text in enumerate(texts) if _FILLED.search(text) and not _is_comment(text)]
    marked = [row for row, text in enumerate(texts) if _may_be_a_name(text)] if named_rows else []
    if not rows + marked:
        raise InputError("holds no rows")
    sample = rows if len(rows) > len(marked) else sorted(rows + marked)
    delimiter = _find_delimiter([texts[row] for row in sample[len(sample) // 2 :: 1 + len(sample) // 100]])
    named = set()
    if named_rows:
        closing = [row for row in rows[-10:] if _is_summary(texts[row], delimiter)]
        plain = [row for row in rows if row not in closing]
        named = _like_the_others(texts, sorted(marked + closing), plain, delimiter)
        if not (rows := sorted({*rows, *named})):
            raise InputError("holds no rows")
    header, first = _find_header(texts, rows, delimiter)
    # Files that were joined repeat their header.
    rows = [row for row in rows[first:] if header is None or texts[row] != texts[header]]
    # A spreadsheet's totals would pass for one more point.
    while rows and rows[-1] not in named and _is_summary(texts[rows[-1]], delimiter):
        rows.pop()
    if not rows:
        raise InputError("has a header but no rows")
    cells, widths = _cells([texts[row] for row in rows], delimiter)
    names = [] if header is None else _names(texts[header], delimiter, cells)
    if len(names) > cells.shape[1]:
        cells = _widened(cells, len(names))
    table = Table(tuple(names), cells, np.array(rows) + 1)
    _check_widths(table, widths, delimiter, is_open=bool(texts[-1].strip()))
    counts = [text for text in map(str.strip, texts[: rows[0]]) if text.isdecimal() and len(text) < 12]
    if counts and header is None and int(counts[-1]) != len(rows):
        advice = "; is the file cut short?" * (len(rows) < int(counts[-1]))
        raise InputError(f"promises {int(counts[-1]):,} rows but has {len(rows):,}{advice}")
    return table


def _records(text: str) -> list[str]:
    """The lines. A quoted line break becomes a space, and an empty line after its row keeps the count."""
    if '"' not in text:
        return text.split("\n")
    lines = _QUOTED.sub(lambda cell: cell[0].replace("\n", "\0"), text).split("\n")
    return [each for line in lines for each in (line.replace("\0", " "), *[""] * line.count("\0"))]


def _may_be_a_name(text: str) -> bool:
    """`#3` may be, but not `# a remark` or a coordinate that was commented out."""
    return _is_comment(text) and bool(re.match(r"\s*(#|//|%)(?![-+]?\d*\.\d)[^\s#%/]", text))


def _is_summary(text: str, delimiter: str) -> bool:
    return bool(SUMMARY.fullmatch(next(filter(str.strip, _split(text, delimiter)), "").strip()))


def _like_the_others(texts: list[str], doubtful: list[int], rows: list[int], delimiter: str) -> set[int]:
    """The doubtful lines that have a name, and then numbers where the last plain row has them."""
    cells = {row: _split(texts[row], delimiter) for row in (*doubtful, *rows[-1:])}
    model = next((each for each in reversed(cells.values()) if any(map(_is_number, each))), [""])
    numeric = [column for column, cell in enumerate(model) if column and _is_number(cell)]
    if not numeric or (_is_number(model[0]) and len(numeric) < 3):
        return set()
    return {
        row
        for row in doubtful
        if len(cells[row]) == len(model)
        and (
            all(_is_number(cells[row][column]) for column in numeric[:3])
            or (_is_comment(texts[row]) and not any(cells[row][column].strip() for column in numeric))
        )
    }


def _is_comment(text: str) -> bool:
    return text.lstrip().startswith(_COMMENT_MARKS) and not _SHEET_ERROR.match(text)


def _is_number(cell: str) -> bool:
    cell = cell.strip()
    return bool(_MISSING.fullmatch(cell) or (_NUMBER.fullmatch(cell) and cell.count(",") <= 1))


def _starts_as_numbers(cell: str) -> bool:
    """Also true of several numbers in a cell, which must be refused and not passed over as a name."""
    words = cell.partition(" #")[0].split()
    return bool(words) and all(_NUMBER.fullmatch(word) or _MISSING.fullmatch(word) for word in words)


def _split(text: str, delimiter: str) -> list[str]:
    if delimiter == _SPACES:
        text = text.partition(" #")[0]
        return [a or b for a, b in _WORD.findall(text)] if '"' in text else text.split()
    if '"' not in text:
        return text.split(delimiter)
    try:
        return next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [text]


def _find_delimiter(sample: list[str]) -> str:
    """The one that yields three numbers a row, or else most, and best in rows of one length."""

    def merit(delimiter: str) -> tuple[int, bool, bool]:
        # What follows " #" is a remark, unless the row's numbers come after it.
        forms = (
            [_split(each, delimiter) for each in (text.partition(" #")[0] or text, text)] for text in sample
        )
        rows = [max(pair, key=lambda cells: min(3, sum(map(_is_number, cells)))) for pair in forms]
        numbers = max(sum(map(_is_number, cells)) for cells in rows)
        widths = {len(cells) for cells in rows}
        # Runs of tabs may only align the columns, where an empty cell between commas is a missing value.
        return min(numbers, 3), max(widths) > 1, len(widths) == 1 or delimiter in ";|,"

    return max(("\t", ";", "|", ",", _SPACES), key=merit)


def _find_header(texts: list[str], rows: list[int], delimiter: str) -> tuple[int | None, int]:
    """The header's line if there is one, and how many of `rows` come before the data."""
    top = [_split(texts[row], delimiter) for row in rows[:_PREAMBLE_ROWS]]
    numbers = [sum(map(_is_number, cells)) for cells in top]
    usual = min(3, median_high(numbers[len(numbers) // 2 :]))
    width = median_high(map(len, top[len(top) // 2 :]))
    # A title may hold numbers too, but a row with the table's length and one bad cell is no title.
    fits = (
        count >= min(usual, 2) and (len(cells) == width or count == len(cells))
        for count, cells in zip(numbers, top, strict=True)
    )
    first = next((place for place, fit in enumerate(fits) if fit), 0)
    for row in reversed(range(rows[first])):
        names = _header_cells(texts[row], delimiter)
        if named_axes(names) and (len(names) == width or not _is_comment(texts[row])):
            below = sum(other <= row for other in rows[:first])
            units = below < first and numbers[below] == 0 and sum(map(bool, top[below])) >= 3
            return row, below + units
    named = [cell.strip() for cell in top[first] if cell.strip()]
    # pandas numbers the columns that have no name.
    if len(named) >= 3 and named == list(map(str, range(len(named)))) and len(top) > first + 1:
        following = texts[rows[first + 1]]
        if "." in following or not top[first][0].strip():
            return rows[first], first + 1
    above = sum(map(bool, top[first - 1])) if first and not numbers[first - 1] else 0
    if above == width or above == width - 1 > 2:
        units = (
            first > 1 and above > 2 and len(set(top[first - 1]) - {""}) == 1 and len(top[first - 2]) == width
        )
        return rows[first - 1 - units], first
    return None, first


def _header_cells(text: str, delimiter: str) -> list[str]:
    text = re.sub(r"^ *(#+|//|%)(\s*\w+: )?(?=\s*[\w\"])", "", text)
    # A header in a comment need not follow the rows' delimiter, as with NumPy's `savetxt`.
    if delimiter == _SPACES or delimiter not in text:
        text = re.sub(_BRACKETS, "", text).replace(",", " ")
        return _split(text.strip(), _SPACES)
    return [cell.strip() for cell in _split(text, delimiter)]


def _names(text: str, delimiter: str, cells: np.ndarray) -> list[str]:
    names = _header_cells(text, delimiter)
    if delimiter == _SPACES and len(names) > cells.shape[1]:
        aligned = re.split(r"\s{2,}|\t", text.strip())
        names = aligned if len(aligned) == cells.shape[1] else names
    # R gives no name to the column of row names.
    if len(names) == cells.shape[1] - 1 and (cells[:, -1] != "").any():
        ids = [cell.strip() for cell in cells[:, 0].tolist()]
        if len(set(ids)) == len(ids) and all(name.isdecimal() or not _is_number(name) for name in ids):
            return ["", *names]
    return names


def _cells(texts: list[str], delimiter: str) -> tuple[np.ndarray, Int[np.ndarray, " rows"]]:
    """The cells, and how many of them each line has. What a line has far beyond the others is one cell."""
    usual = median_high(len(_split(text, delimiter)) for text in texts[:: 1 + len(texts) // 100])
    most = _WIDEST_ROW * max(usual, 1)
    cells: np.ndarray = np.empty((len(texts), 0), _TEXT)
    widths = np.empty(len(texts), np.int64)
    for start in range(0, len(texts), _ROWS_AT_ONCE):
        rows = [_split(text, delimiter) for text in texts[start : start + _ROWS_AT_ONCE]]
        block = slice(start, start + len(rows))
        widths[block] = list(map(len, rows))
        if (width := int(widths[block].max())) > most:
            rows, width = [[*row[:most], " ".join(row[most:])] for row in rows], most + 1
        if width > cells.shape[1]:
            cells = _widened(cells, width)
        cells[block, :width] = [row + [""] * (width - len(row)) for row in rows]
    return cells, widths


def _widened(cells: np.ndarray, width: int) -> np.ndarray:
    check_unpacked(len(cells) * width * _TEXT.itemsize)
    wider = np.empty((len(cells), width), _TEXT)
    wider[:, : cells.shape[1]] = cells
    return wider


def _check_widths(table: Table, widths: Int[np.ndarray, " rows"], delimiter: str, is_open: bool) -> None:
    """A row with a cell too many or too few has its values under the wrong names.

    `is_open` says that the file's last line has no end.
    """
    expected = len(table.names) or int(np.bincount(widths).argmax())
    if delimiter == _SPACES:
        # Normals or colours may follow the columns that are named.
        wrong = (widths != expected) & ((widths % 3 != 0) | (expected % 3 != 0) | (widths < len(table.names)))
    else:
        needed = max(table.named_axes() or [expected - 1 - (table.cells[:, expected - 1 :] == "").all()]) + 1
        wrong = (widths < needed) | (np.strings.strip(table.cells[:, expected:]) != "").any(axis=1)
    if wrong.any():
        row = np.argmax(wrong)
        advice = "does a value hold the delimiter?"
        if widths[row] < expected:
            advice = (
                "is the file cut short?" if is_open and row == len(widths) - 1 else "is a value left out?"
            )
        raise table.error(row, f"has {widths[row]} values where {expected} are expected; {advice}")


def without_unit(name: str) -> str:
    return _UNIT.sub("", name.strip())


def _plain(name: str) -> str:
    return without_unit(name).lower()


def named_axes(names: Sequence[str]) -> list[int] | None:
    """x, y, z; `pos_x` or `X coord`; ParaView's `Points:0`; or Slicer's l, p, s and r, a, s."""
    plain = [re.sub(r"[\W_]", "", _plain(name)) for name in names]
    families = [list("xyz")]
    for name in plain:
        if name.endswith(("x", "0")) and POSITION.fullmatch(name[:-1]):
            families.append([name[:-1] + axis for axis in ("xyz" if name[-1] == "x" else "012")])
        elif name.startswith("x") and POSITION.fullmatch(name[1:]):
            families.append([axis + name[1:] for axis in "xyz"])
    families += [list("lps"), list("ras")]
    # Failing those, any one family will do that is not of normals.
    counts = Counter(plain)
    others = [
        [name.replace("x", axis, 1) for axis in "xyz"] for name in plain if "x" in name and name[0] != "n"
    ]
    others = [family for family in others if all(name in counts for name in family)]
    for family in families + others[: len(others) == 1]:
        if all(counts[name] == 1 for name in family):
            return [plain.index(name) for name in family]
    return None
