"""Geometric morphometrics: `.tps`, which may hold many specimens, and Landmark editor's `.pts`."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from syncdiff_jax.errors import InputError
from syncdiff_jax.files import write_text
from syncdiff_jax.formats.landmarks.model import Landmarks, coordinates, one_line
from syncdiff_jax.formats.reading import decode, naming, read_bytes

_PTS_MISSING = 9999.0


@dataclass
class _Specimen:
    promised: int = 0
    rows: list[list[float]] = field(default_factory=list)
    scale: float = 1.0
    names: dict[str, str] = field(default_factory=dict)


def read_specimens(path: Path) -> list[tuple[str, Landmarks]]:
    """Each specimen of a `.tps` file, with its ID or else its image's name. Curves follow the landmarks."""
    with naming(path):
        return parse_tps(read_bytes(path))


def write_specimens(path: Path, specimens: Iterable[tuple[str, Landmarks]]) -> None:
    """Writes a `.tps` file. It has a place for each specimen's name, but none for those of the points."""
    write_text(path, "".join(tps_record(name, landmarks) for name, landmarks in specimens))


def parse_tps(data: bytes) -> list[tuple[str, Landmarks]]:
    specimens: list[_Specimen] = []
    for place, line in _lines(data):
        key, is_setting, value = (part.strip() for part in line.partition("="))
        if (key := key.upper()) in ("LM", "LM3"):
            specimens.append(_Specimen())
        if not specimens:
            raise InputError(f"line {place}: expected LM3= and the number of landmarks")
        specimen = specimens[-1]
        try:
            if not is_setting:
                specimen.rows.append(coordinates(_cells(line), f"line {place}"))
            elif key in ("LM", "LM3", "POINTS"):
                specimen.promised += int(value)
            elif key == "SCALE":
                specimen.scale = float(value.replace(",", ".") or 1)
            else:
                specimen.names[key] = value
        except InputError:
            raise
        except ValueError:
            raise InputError(f"line {place}: {value[:30]!r} is not a number") from None
    for number, specimen in enumerate(specimens, 1):
        _check_count(specimen.promised, len(specimen.rows), f"specimen {number} ")
    return [
        (
            each.names.get("ID") or each.names.get("IMAGE", ""),
            Landmarks.of(np.multiply(each.rows, each.scale)),
        )
        for each in specimens
    ]


def tps_record(name: str, landmarks: Landmarks) -> str:
    rows = "".join(f"{x!r} {y!r} {z!r}\n" for x, y, z in landmarks.positions.tolist())
    return f"LM3={len(landmarks)}\n{rows.replace('nan', 'NA')}ID={one_line(name)}\n"


def read_pts(data: bytes) -> Landmarks:
    lines = [(place, line) for place, line in _lines(data) if not line.lower().startswith("version 1.0")]
    promised = int(lines.pop(0)[1]) if lines and re.fullmatch(r"\d{1,9}", lines[0][1]) else len(lines)
    _check_count(promised, len(lines))
    rows, names = np.empty((len(lines), 3)), []
    for row, (place, line) in enumerate(lines):
        if quoted := re.fullmatch(r'"(.*)"(.*)', line):
            name, cells = quoted[1], quoted[2].split()
        else:
            name, *cells = line.split()
            # Only a name's further words may come before the numbers.
            while len(cells) > 3 and not re.fullmatch(r"[-+]?\d*[.,]\d\S*", cells[0]):
                name += f" {cells.pop(0)}"
        rows[row] = coordinates(cells, f"line {place}, after the name {name[:30]!r}")
        names.append(name)
    rows[(rows == _PTS_MISSING).all(axis=1)] = np.nan
    return Landmarks.of(rows, names)


def write_pts(landmarks: Landmarks) -> str:
    names = [f'"{label}"' if re.search(r"""[\s"'#]""", label) else label for label in landmarks.labels]
    rows = np.nan_to_num(landmarks.positions, nan=_PTS_MISSING).tolist()
    lines = (f"{name} {x!r} {y!r} {z!r}\n" for name, (x, y, z) in zip(names, rows, strict=True))
    return f"Version 1.0\n{len(landmarks)}\n{''.join(lines)}"


def _lines(data: bytes) -> list[tuple[int, str]]:
    lines = enumerate(map(str.strip, decode(data, guess_code_page=True).split("\n")), 1)
    return [(place, line) for place, line in lines if line]


def _cells(line: str) -> list[str]:
    return [word.rstrip(",") for word in line.split()]


def _check_count(promised: int, found: int, who: str = "") -> None:
    if promised != found:
        advice = "; is the file cut short?" if found < promised else ""
        raise InputError(f"{who}promises {promised:,} points but has {found:,}{advice}")
