"""How a table holds several specimens: one in each row, or one below the other."""

import logging
import re
from collections import Counter
from itertools import groupby

import numpy as np

from syncdiff_jax.errors import InputError
from syncdiff_jax.io.landmarks.model import (
    DESCRIPTION_COLUMNS,
    NAME_COLUMNS,
    Landmarks,
    Specimen,
    loose,
    named_like,
)
from syncdiff_jax.io.tables import POSITION, Table, without_unit
from syncdiff_jax.io.values import text_column

SPECIMEN_COLUMN = re.compile(
    r"(specimen|spec|individual|indiv|ind|subject|sample|patient|case|scan|mesh|file)s?[\W_]*(id|name|no)?"
)
# Seven numbers are an id, a point and its normal.
_MOST_FOR_A_POINT = 7
# Each of these is compared with every other.
_COMPARED_COLUMNS = 30

_log = logging.getLogger(__name__)


def row_specimens(table: Table, numeric: list[int]) -> list[Specimen] | None:
    """None unless each row has several points."""
    points = _named_points(table.names)
    columns = [column for triple in points.values() for column in triple]
    if not points:
        if table.named_axes() or len(numeric) <= _MOST_FOR_A_POINT:
            return None
        columns = _numbered_columns(table, numeric)
    others = sorted(set(range(table.cells.shape[1])) - set(columns))
    naming = sorted(set(others) - (set(numeric) - {0}))
    naming = [*_specimen_columns(table, others), *naming]
    names = zip(*(text_column(table, column) for column in naming), [""] * len(table.cells), strict=True)
    labels = (
        None
        if all(re.fullmatch(r"[xX]?\d*", label) for label in map(_bare, points))
        else list(map(_bare, points))
    )
    return [
        Specimen(own, Landmarks.of(row, labels))
        for own, row in zip(names, table.numbers(columns), strict=True)
    ]


def stacked_tables(table: Table, numeric: list[int], mesh: str, origin: str) -> list[tuple[str, Table]]:
    """Each specimen's name and rows. A column names them if its header says so, or it names the `mesh`."""
    used = {*(table.named_axes() or numeric), table.column(*DESCRIPTION_COLUMNS), table.column("defined")}
    others = [column for column in range(table.cells.shape[1]) if column not in used]
    others = sorted({*others[:_COMPARED_COLUMNS], *_specimen_columns(table, others)[:_COMPARED_COLUMNS]})
    filled = {column: _filled_down(text_column(table, column)) for column in others}
    repeating = [column for column in others if 1 < len(set(filled[column])) < len(table.cells)]
    crossed = [one for one in repeating if any(_crosses(filled[one], filled[two]) for two in repeating)]
    crossed += [column for column in repeating if _in_blocks(filled[column]) and column not in crossed]
    # Specimens come in blocks more often than their landmarks do.
    crossed.sort(key=lambda column: sum(map(str.__ne__, filled[column], filled[column][1:])))
    likely = [column for column in repeating if column not in numeric] + crossed[:1]
    naming = [
        *(column for column in _specimen_columns(table, repeating) if named_like(filled[column], mesh)),
        *(column for column in likely if named_like(filled[column], mesh)),
        *_specimen_columns(table, repeating),
        *(column for column in crossed if column == table.column("id")),
    ]
    if naming:
        rows = _rows_by_name(filled[naming[0]])
        return [(name, table.take(own, without=naming[0])) for name, own in rows.items()]
    if crossed:
        group = filled[crossed[0]][0]
        _log.warning(
            "%s: is read as one specimen, since no group such as %r has the mesh's name", origin, group
        )
    elif (labels := table.column(*NAME_COLUMNS) or 0) in repeating and (count := _rounds(filled[labels])) > 1:
        raise InputError(
            f"lists the same landmarks {count} times; add a column `specimen` with each mesh's name"
        )
    return [("", table)]


def _rows_by_name(names: list[str]) -> dict[str, list[int]]:
    """Spellings of one name are one specimen, unless each has as many rows as the longest has."""
    counts, first = Counter(names), dict[str, str]()
    most = max(counts.values())
    short = {loose(name) for name, count in counts.items() if count < most}
    rows: dict[str, list[int]] = {}
    for row, name in enumerate(names):
        rows.setdefault(first.setdefault(key, name) if (key := loose(name)) in short else name, []).append(
            row
        )
    return rows


def _specimen_columns(table: Table, among: list[int]) -> list[int]:
    named = [column for column in among if column < len(table.names)]
    return [
        column for column in named if SPECIMEN_COLUMN.fullmatch(without_unit(table.names[column]).lower())
    ]


def _named_points(header: tuple[str, ...]) -> dict[str, list[int]]:
    """The columns of each point under `X1,Y1,Z1,X2…`, `nasion_x…` or R's `X,Y,Z,X.1…`, if not just one."""
    seen: Counter[str] = Counter()
    names = []
    for name in map(without_unit, header):
        names.append(name + f".{seen[name]}" * bool(seen[name]))
        seen[name] += 1
    places = {name.lower(): column for column, name in enumerate(names)}
    points = {}
    for name in names:
        for at in (len(name) - 1, 0):
            family = [(name[:at] + axis + name[at + 1 :]).lower() for axis in "xyz"]
            if family[0] == name.lower() and all(each in places for each in family):
                points[name[:at] + name[at + 1 :]] = [places[each] for each in family]
                break
    stems = [_bare(stem).lower() for stem in points]
    if sum(map(str.isdecimal, stems)) >= max(len(stems) - 1, 1 + (len(stems) < 2)):
        return dict(sorted(points.items(), key=lambda item: _bare(item[0]).zfill(12)))
    # A position may come with a normal and more.
    return (
        points if len(stems) > 2 and not any(not stem or POSITION.fullmatch(stem) for stem in stems) else {}
    )


def _numbered_columns(table: Table, numeric: list[int]) -> list[int]:
    """MorphoJ's `RawCoord1…` or R's `V1…`; without a header, all numbers but an id."""
    if table.names:
        stems = [re.sub(r"\d+$", "#", name) for name in table.names]
        usual = Counter(stems).most_common(1)[0][0]
        columns = [column for column, stem in enumerate(stems) if stem == usual and stem.endswith("#")]
        columns = [column for column in columns if column >= numeric[0]]
    else:
        columns = list(range(numeric[0], numeric[-1] + 1))
    columns = columns[len(columns) % 3 == 1 and columns[0] == 0 :]
    if len(columns) % 3 or len(columns) <= _MOST_FOR_A_POINT:
        raise InputError(
            f"has {len(numeric)} columns of numbers; give one point a row under the header x,y,z, "
            "or one specimen a row under x1,y1,z1,x2,…"
        )
    return columns


def _bare(stem: str) -> str:
    return stem.strip("_.-: ")


def _filled_down(words: list[str]) -> list[str]:
    """A spreadsheet's merged cell has its text in the first row only."""
    last = np.maximum.accumulate([row * bool(word) for row, word in enumerate(words)])
    return [words[row] for row in last]


def _crosses(groups: list[str], labels: list[str]) -> bool:
    """Whether each group has each label once."""
    return len(set(zip(groups, labels, strict=True))) == len(groups) == len(set(groups)) * len(set(labels))


def _in_blocks(groups: list[str]) -> bool:
    """Whether each group is one run of rows, all of one length of three or more."""
    sizes = [len(list(run)) for _, run in groupby(groups)]
    return len(sizes) == len(set(groups)) and min(sizes) == max(sizes) > 2


def _rounds(labels: list[str]) -> int:
    """How many times the same three or more labels follow each other."""
    period = len(set(labels))
    return len(labels) // period if period > 2 and labels == labels[:period] * (len(labels) // period) else 1
