"""3D Slicer's markups: `.mrk.json`, and the older `.fcsv`."""

import csv
import io
import json
import re
from typing import Any

import numpy as np

from syncdiff_jax.errors import InputError
from syncdiff_jax.formats.arrays import Space
from syncdiff_jax.formats.landmarks.model import Landmarks, coordinates
from syncdiff_jax.formats.reading import damage_as_error, decode

# Slicer refuses a file without it, and never fetches it.
_SCHEMA = (
    "https://raw.githubusercontent.com/slicer/slicer/master/Modules/Loadable/Markups/Resources/Schema/"
    "markups-schema-v1.0.3.json#"
)
_COLUMNS = "id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label,desc,associatedNodeID"
_DEFINED, _MISSING = "2", "3"
_SPACES: dict[str, Space] = {"LPS": "LPS", "RAS": "RAS", "1": "LPS", "0": "RAS"}


def read_markups(data: bytes) -> Landmarks:
    """The points of all its lists, lines and curves, in the frame of the first."""
    with damage_as_error("a markups file of 3D Slicer"):
        markups = json.loads(decode(data, guess_code_page=True), strict=False)["markups"]
        lists = [
            _markup(markup)
            for markup in markups
            if markup.get("controlPoints") and markup.get("type") not in ("ROI", "Plane")
        ]
    if not lists:
        return Landmarks.of([])
    space = lists[0].space or "LPS"
    names = [name for part in lists for name in part.names or [""] * len(part)]
    return Landmarks.of(np.concatenate([part.in_space(space).positions for part in lists]), names, space)


def _markup(markup: dict[str, Any]) -> Landmarks:
    points = markup["controlPoints"]
    rows = np.full((len(points), 3), np.nan)
    for row, point in enumerate(points):
        if point.get("positionStatus", "defined") == "defined" and (position := point.get("position")):
            cells = position.split() if isinstance(position, str) else position
            rows[row] = coordinates(["" if cell is None else str(cell) for cell in cells], f"point {row + 1}")
    names = [str(point.get("label") or "") for point in points]
    return Landmarks.of(rows, names, _space(str(markup.get("coordinateSystem", "LPS"))))


def write_markups(landmarks: Landmarks) -> str:
    points = [
        {
            "id": str(row + 1),
            "label": label,
            "position": landmarks.positions[row].tolist() if present else "",
            "positionStatus": "defined" if present else "missing",
        }
        for row, (label, present) in enumerate(zip(landmarks.labels, landmarks.present, strict=True))
    ]
    markup = {"type": "Fiducial", "coordinateSystem": landmarks.space or "LPS", "controlPoints": points}
    return json.dumps({"@schema": _SCHEMA, "markups": [markup]}, indent=2, ensure_ascii=False) + "\n"


def read_fcsv(data: bytes) -> Landmarks:
    # A node's ID keeps the carriage return of a file that it was once read from.
    text = decode(re.sub(rb"(?<=\w)\r(?=,)", b"", data), guess_code_page=True)
    settings = {key.lower(): value for key, value in re.findall(r'(?m)^[ "]*#\s*(\w+) *= *(.*)', text)}
    declared = settings.get("columns", _COLUMNS).lower()
    columns = re.findall(r"\w+", declared)
    if not {"x", "y", "z"} <= set(columns):
        raise InputError(f"its columns do not include x, y and z: {declared[:80]}")
    delimiter = max(",;\t", key=declared.count)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows, names = [], []
    with damage_as_error("a fiducial list of 3D Slicer"):
        for cells in reader:
            if not "".join(cells).strip() or cells[0].startswith("#"):
                continue
            row, where = dict(zip(columns, cells, strict=False)), f"line {reader.line_num}"
            if "label" in columns and "label" not in row:
                raise InputError(f"{where}: has {len(cells)} values where {len(columns)} are expected")
            point = coordinates([row[axis] for axis in "xyz" if axis in row], where)
            # Slicer 5 adds the status as a column that it does not declare.
            status = "".join(cells[len(columns) :][:1]).strip()
            rows.append([np.nan] * 3 if status in ("0", "1", _MISSING) else point)
            names.append(row.get("label", "").strip())
    return Landmarks.of(rows, names, _space(settings.get("coordinatesystem", "LPS").strip(' \t,;"')))


def write_fcsv(landmarks: Landmarks) -> str:
    stream = io.StringIO()
    stream.write("# Markups fiducial file version = 5.0\n")
    stream.write(f"# CoordinateSystem = {landmarks.space or 'LPS'}\n# columns = {_COLUMNS}\n")
    points = zip(
        np.nan_to_num(landmarks.positions).tolist(), landmarks.labels, landmarks.present, strict=True
    )
    csv.writer(stream, lineterminator="\n").writerows(
        [number, *point, 0, 0, 0, 1, 1, 1, 0, label, "", "", _DEFINED if present else _MISSING, 0]
        for number, (point, label, present) in enumerate(points, 1)
    )
    return stream.getvalue()


def _space(tag: str) -> Space:
    if tag.upper() not in _SPACES:
        raise InputError(f"its coordinate system is {tag[:20]!r}; save it in LPS or RAS")
    return _SPACES[tag.upper()]
