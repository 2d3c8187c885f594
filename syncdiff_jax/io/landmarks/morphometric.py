"""The formats of geometric morphometrics. Each is a header in front of a counted run of numbers."""

import re
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float

from syncdiff_jax.errors import InputError
from syncdiff_jax.io.landmarks.model import (
    MAX_LANDMARKS,
    MISSING_CODE,
    Landmarks,
    Specimen,
    coordinates,
    too_many,
)

Lines = list[tuple[int, str]]

_NTSYS_HEADER = re.compile(
    r"1\s+(\d{1,9})([LBE]?)\s+(\d{1,9})(L?)\s+(?:0|1\s+(?!dim)(\S+)|1)(?:\s+(?!dim)\S+)?(?:\s+dim\s*=\s*(\d))?",
    re.IGNORECASE,
)


@dataclass
class _Record:
    promised: int = 0
    rows: list[list[float]] = field(default_factory=list)
    scale: float = 1.0
    names: dict[str, str] = field(default_factory=dict)

    def specimen(self) -> Specimen:
        rows = np.reshape(self.rows, (-1, 3))
        rows[(rows == -1).all(axis=1)] = np.nan
        names = self.names.get("ID", ""), self.names.get("IMAGE", "")
        # tpsDig's IDs only count.
        return Specimen(names[:: -1 if names[0].isdecimal() else 1], Landmarks.of(rows).scaled(self.scale))


def read_tps(text: str) -> list[Specimen]:
    """Curves follow the landmarks."""
    records: list[_Record] = []
    for place, line in _lines(text):
        key, is_setting, value = (part.strip() for part in line.partition("="))
        if (key := key.upper()) in ("LM", "LM3"):
            records.append(_Record())
        if not records:
            raise InputError(f"line {place}: expected LM3= and the number of landmarks")
        record = records[-1]
        if not is_setting:
            record.rows.append(coordinates(_cells(line), f"line {place}"))
        elif key in ("LM", "LM3", "POINTS"):
            record.promised += _count(value, place)
            if record.promised > MAX_LANDMARKS:
                raise too_many()
        elif key == "SCALE":
            record.scale = _numbers([(place, value or "1")])[0]
        else:
            record.names[key] = value
    for number, record in enumerate(records, 1):
        is_last = record is records[-1] and not record.names
        _check_count(record.promised, len(record.rows), f"specimen {number} ", at_end=is_last)
    return [record.specimen() for record in records]


def write_tps(specimens: list[tuple[str, Landmarks]]) -> str:
    return "".join(f"LM3={len(each)}\n{_rows(each, 'NA')}ID={name}\n" for name, each in specimens)


def read_ntsys(text: str) -> list[Specimen]:
    """A matrix with a specimen in each row or, if it is three wide, a point. Lines may break anywhere."""
    lines = _lines(text)
    while lines and lines[0][1][0] in "\"'":
        lines.pop(0)
    if not lines or not (header := _NTSYS_HEADER.fullmatch(" ".join(_cells(lines[0][1])))):
        raise InputError("has no NTSYS header, such as `1 2L 18 1 9999 Dim=3` for 2 specimens of 6 points")
    rows, columns, labelled = int(header[1]), int(header[3]), header[2].upper()
    _check_dimensions(int(header[6] or (2 if columns % 3 else 3)))
    if (rows if columns == 3 else columns // 3) > MAX_LANDMARKS:
        raise too_many()
    if columns % 3 or not rows * columns:
        raise InputError(f"its header promises {rows} rows of {columns} numbers, which are no points in 3D")
    count = rows * (labelled == "L") + columns * bool(header[4])
    words = [(place, word) for place, line in lines[1:] for word in _cells(line)]
    needed = rows * (columns + (labelled in ("B", "E")))
    if len(words) > count + needed and sum(len(_cells(line)) for _, line in lines[1 + count :]) == needed:
        words = lines[1 : 1 + count] + words[-needed:]  # Each label has a line, and some have spaces.
    _check_count(needed, max(len(words) - count, 0), what="values")
    names, body = [word for _, word in words[:rows]] * (labelled == "L"), words[count:]
    if labelled in ("B", "E"):
        beside = slice(0 if labelled == "B" else columns, None, columns + 1)
        names = [word for _, word in body[beside]]
        del body[beside]
    values = _numbers(body).reshape(rows, columns)
    if header[5]:
        values[values == _numbers([(lines[0][0], header[5])])[0]] = np.nan
    # Landmarks that are rows often say `Dim=3` too, and nobody has specimens of one point.
    if columns == 3:
        return [Specimen((), Landmarks.of(values, names))]
    return [Specimen(tuple(names[row : row + 1]), Landmarks.of(values[row])) for row in range(rows)]


def write_ntsys(specimens: list[tuple[str, Landmarks]]) -> str:
    counts = {len(each) for _, each in specimens}
    if len(counts) != 1:
        raise InputError("holds only specimens with equally many points; use .tps")
    header = f"1 {len(specimens)}L {3 * counts.pop()} 1 {MISSING_CODE:.0f} Dim=3\n\n"
    # geomorph takes a quotation mark for a comment, and a space for the end of a name.
    names = "".join(re.sub(r"""[\s"',]|^$""", "_", name) + "\n" for name, _ in specimens)
    return header + names + "".join("\n" + _rows(each, f"{MISSING_CODE:.0f}") for _, each in specimens)


def read_morphologika(text: str) -> list[Specimen]:
    sections = _sections(text)
    count, points, dimensions = (
        _setting(sections, key) for key in ("individuals", "landmarks", "dimensions")
    )
    _check_dimensions(dimensions)
    if points > MAX_LANDMARKS:
        raise too_many()
    raw = sections.get("rawpoints", [])
    words = [(place, word) for place, line in raw if line[0] != "'" for word in _cells(line)]
    _check_count(3 * count * points, len(words), what="numbers", at_end=list(sections)[-1] == "rawpoints")
    if not words:
        return []
    listed = [line for _, line in sections.get("names", []) if line[0] != "'"]
    opening = [line[1:].strip(" '") for _, line in raw if line[0] == "'"]
    names = [each for each in (listed, opening) if len(each) == count]
    rows = _numbers(words).reshape(count, -1)
    return [Specimen(tuple(each[row] for each in names), Landmarks.of(rows[row])) for row in range(count)]


def read_checkpoint(text: str) -> Landmarks:
    """Stratovan Checkpoint's rows are `0: 0 N 0x48 x y z`, a normal and a quoted name."""
    if (lines := _sections(text).get("landmarks")) is None:
        raise InputError("has no section [Landmarks], as a file of Stratovan Checkpoint does")
    entries = [
        (place, line.partition(":")[0].strip(), line.partition(":")[2].strip()) for place, line in lines
    ]
    settings = {key.lower(): (value, place) for place, key, value in entries}
    points = [(place, value) for place, key, value in entries if key.isdecimal()]
    if "numberofpoints" in settings:
        is_last = text.rstrip().endswith(lines[-1][1])
        _check_count(_count(*settings["numberofpoints"]), len(points), at_end=is_last)
    rows = [coordinates(line.split()[3:6], f"line {place}") for place, line in points]
    names = [line.partition('"')[2].rpartition('"')[0] for _, line in points]
    return Landmarks.of(rows, names).from_unit(settings.get("units", ("mm", 0))[0])


def read_pts(text: str) -> Landmarks:
    lines = [(place, line) for place, line in _lines(text) if not line.lower().startswith("version 1.0")]
    promised = int(lines.pop(0)[1]) if lines and re.fullmatch(r"\d{1,9}", lines[0][1]) else len(lines)
    _check_count(promised, len(lines))
    rows, names = np.empty((len(lines), 3)), []
    for row, (place, line) in enumerate(lines):
        if quoted := re.fullmatch(r'"(.*)"(.*)', line):
            name, cells = quoted[1], quoted[2].split()
        else:
            words, count = line.split(), 1
            # Only a name's further words may come before the numbers.
            while count < len(words) - 3 and not re.fullmatch(r"[-+]?\d*[.,]\d\S*", words[count]):
                count += 1
            name, cells = " ".join(words[:count]), words[count:]
        rows[row] = coordinates(cells, f"line {place}, after the name {name[:30]!r}")
        names.append(name)
    return Landmarks.of(rows, names)


def write_pts(landmarks: Landmarks) -> str:
    names = [f'"{label}"' if re.search(r"""[\s"'#]""", label) else label for label in landmarks.labels]
    rows = _rows(landmarks, repr(MISSING_CODE)).splitlines(keepends=True)
    return f"Version 1.0\n{len(landmarks)}\n" + "".join(map(" ".join, zip(names, rows, strict=True)))


def _lines(text: str) -> Lines:
    return [(place, line) for place, line in enumerate(map(str.strip, text.split("\n")), 1) if line]


def _sections(text: str) -> dict[str, Lines]:
    """The lines after each `[name]`."""
    sections: dict[str, Lines] = {}
    lines: Lines = []
    for place, line in _lines(text):
        if heading := re.match(r"\[([\w ]+)\]\s*", line):
            lines, line = sections.setdefault(heading[1].lower(), []), line[heading.end() :]
        lines += [(place, line)] * bool(line)
    return sections


def _setting(sections: dict[str, Lines], key: str) -> int:
    if not (lines := [(line, place) for place, line in sections.get(key, []) if line[0] != "'"]):
        raise InputError(f"has no section [{key}] with a number")
    return _count(*lines[0])


def _cells(line: str) -> list[str]:
    # Commas part a line's numbers only if its decimals have points.
    return line.replace(",", " ").split() if "." in line else [word.rstrip(",") for word in line.split()]


def _count(word: str, place: int) -> int:
    if not re.fullmatch(r"\+?\d{1,9}", word):
        raise InputError(f"line {place}: {word[:30]!r} is not a count")
    return int(word)


def _numbers(words: Lines) -> Float[np.ndarray, " n"]:
    values = np.empty(len(words))
    for row, (place, word) in enumerate(words):
        try:
            values[row] = np.nan if word == "NA" else float(word.replace(",", "."))
        except ValueError:
            raise InputError(f"line {place}: {word[:30]!r} is not a number") from None
    return values


def _rows(landmarks: Landmarks, missing: str) -> str:
    return "".join(f"{x!r} {y!r} {z!r}\n" for x, y, z in landmarks.positions.tolist()).replace("nan", missing)


def _check_dimensions(count: int) -> None:
    if count != 3:
        raise InputError(f"its points have {count} coordinates, and 3 are needed")


def _check_count(promised: int, found: int, who: str = "", what: str = "points", at_end: bool = True) -> None:
    if promised != found:
        advice = "; is the file cut short?" if found < promised and at_end else ""
        raise InputError(f"{who}promises {promised:,} {what} but has {found:,}{advice}")
