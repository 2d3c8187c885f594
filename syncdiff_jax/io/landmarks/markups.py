"""3D Slicer's markups, `.mrk.json` and the older `.fcsv`, and Scalismo's JSON."""

import csv
import io
import json
import re
from dataclasses import replace
from typing import Any

import numpy as np

from syncdiff_jax.errors import InputError
from syncdiff_jax.io.frames import Space, axes_of
from syncdiff_jax.io.landmarks.model import DESCRIPTION_COLUMNS, NAME_COLUMNS, Landmarks, coordinates
from syncdiff_jax.io.reading import damage_as_error
from syncdiff_jax.io.values import guarded, unguarded

# Slicer refuses a file without it, and never fetches it.
_SCHEMA = (
    "https://raw.githubusercontent.com/slicer/slicer/master/Modules/Loadable/Markups/Resources/Schema/"
    "markups-schema-v1.0.3.json#"
)
_COLUMNS = "id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label,desc,associatedNodeID"
_SLICER_3_COLUMNS = "label,x,y,z,sel,vis"
_DEFINED, _MISSING = "2", "3"
_SPACES = {"LPS": "LPS", "RAS": "RAS", "1": "LPS", "0": "RAS"}


def read_json(text: str) -> Landmarks:
    """Of markups, the points of all lists, lines and curves, in the frame of the first."""
    with damage_as_error("a markups file of 3D Slicer, or Scalismo's landmarks"):
        content = json.loads(text, strict=False)
        if isinstance(content, list):
            if not all("coordinates" in point for point in content):
                raise KeyError
            return replace(_points(content, "id", "coordinates"), tool="scalismo")
        lists = [
            _markup(markup)
            for markup in content["markups"]
            if markup.get("controlPoints") and markup.get("type") not in ("ROI", "Plane")
        ]
    if not lists:
        return Landmarks.of([])
    space = axes_of(lists[0].space)
    rows = np.concatenate([part.in_space(space).positions for part in lists])
    names = [name for part in lists for name in part.names or [""] * len(part)]
    joined = Landmarks.of(rows, names, space, [note for part in lists for note in part.notes])
    return replace(joined, unit=lists[0].unit)


def _markup(markup: dict[str, Any]) -> Landmarks:
    found = _points(markup["controlPoints"], "label", "position")
    unit = markup.get("coordinateUnits", "mm")  # Or a code, its scheme and its meaning.
    found = found.from_unit(unit[0] if isinstance(unit, list) else unit)
    return replace(found, space=_space(str(markup.get("coordinateSystem", "LPS"))))


def _points(points: list[dict[str, Any]], name: str, place: str) -> Landmarks:
    rows = np.full((len(points), 3), np.nan)
    for row, point in enumerate(points):
        if point.get("positionStatus", "defined") == "defined" and (position := point.get(place)):
            cells = position.split() if isinstance(position, str) else position
            rows[row] = coordinates(["" if cell is None else str(cell) for cell in cells], f"point {row + 1}")
    names, notes = (
        ["" if point.get(key) is None else str(point[key]) for point in points]
        for key in (name, "description")
    )
    return Landmarks.of(rows, names, None, notes)


def write_markups(landmarks: Landmarks) -> str:
    """SlicerMorph and Morpho need a description and an orientation, and know no status `missing`."""
    landmarks = landmarks.in_space(space := axes_of(landmarks.space))
    sign = -1.0 if space == "LPS" else 1.0
    points = [
        {
            "id": str(row + 1),
            "label": label,
            "description": note,
            "position": landmarks.positions[row].tolist() if present else "",
            "orientation": np.diag([sign, sign, 1]).ravel().tolist(),
            "positionStatus": "defined" if present else "undefined",
        }
        for row, (label, note, present) in enumerate(_rows(landmarks))
    ]
    markup = {"type": "Fiducial", "coordinateSystem": space, "controlPoints": points}
    return json.dumps({"@schema": _SCHEMA, "markups": [markup]}, indent=2, ensure_ascii=False) + "\n"


def write_scalismo(landmarks: Landmarks) -> str:
    """It pairs points by name and has no missing ones, so those are left out."""
    points = [
        {"id": label, "coordinates": landmarks.positions[row].tolist()}
        | ({"description": note} if note else {})
        for row, (label, note, present) in enumerate(_rows(landmarks))
        if present
    ]
    return json.dumps(points, indent=2, ensure_ascii=False) + "\n"


def read_fcsv(text: str) -> Landmarks:
    settings = {key.lower(): value for key, value in re.findall(r'(?m)^[ "]*#[ \t]*(\w+) *= *(.*)', text)}
    is_modern = "markups fiducial file" in text.lower()
    # Plastimatch and others leave out `columns =`, or the whole line.
    bare = re.search(r"(?im)^[ #]*+((\w+ *[,;\t] *)*?x *[,;\t] *y *[,;\t] *z\b.*)", text)
    is_short = not is_modern and max(line.count(",") for line in text.split("\n")) < _COLUMNS.count(",") - 2
    declared = settings.get("columns") or (bare[1] if bare else _SLICER_3_COLUMNS if is_short else _COLUMNS)
    columns = re.findall(r"\w+", declared.lower())
    if not {"x", "y", "z"} <= set(columns):
        raise InputError(f"its columns do not include x, y and z: {declared[:80]}")
    label, note = (
        next((name for name in each if name in columns), "") for each in (NAME_COLUMNS, DESCRIPTION_COLUMNS)
    )
    reader = csv.reader(io.StringIO(text), delimiter=max(",;\t", key=declared.count), skipinitialspace=True)
    rows, names, notes = [], [], []
    with damage_as_error("a fiducial list of 3D Slicer"):
        for cells in reader:
            row, where = dict(zip(columns, cells, strict=False)), f"line {reader.line_num}"
            if not "".join(cells).strip() or row.get("y", "").strip().lower() == "y":
                continue
            # A name in the first column may start as a comment does.
            is_named = columns[0] == label and len(cells) >= len(columns) and cells[0][1:2].strip()
            if cells[0].startswith("#") and not (is_named and "=" not in cells[0]):
                continue
            if label and label not in row:
                raise InputError(f"{where}: has {len(cells)} values where {len(columns)} are expected")
            point = coordinates([row[axis] for axis in "xyz" if axis in row], where)
            # Slicer 5 adds the status as a column that it does not declare.
            status = "".join(cells[len(columns) :][:1]).strip() if len(columns) > 6 else ""
            rows.append([np.nan] * 3 if status in ("0", "1", _MISSING) else point)
            names.append(unguarded(row.get(label, "").strip()))
            notes.append(unguarded(row.get(note, "").strip()))
    usual = "RAS" if not is_modern and columns[0] == label else "LPS"
    return Landmarks.of(rows, names, _space(settings.get("coordinatesystem", usual).strip(' \t,;"')), notes)


def write_fcsv(landmarks: Landmarks) -> str:
    """geomorph and Morpho ignore the status, so a missing point's numbers are NaN."""
    landmarks = landmarks.in_space(axes_of(landmarks.space))
    labels, stream = landmarks.labels, io.StringIO()
    stream.write("# Markups fiducial file version = 5.0\n")
    stream.write(f"# CoordinateSystem = {landmarks.space}\n# columns = {_COLUMNS}\n")
    # geomorph names a point by what follows this prefix in its ID.
    are_ids = len(set(labels)) == len(labels) and all(re.fullmatch(r"[\w .-]+", label) for label in labels)
    for row, (label, note, present) in enumerate(_rows(landmarks)):
        key = f"vtkMRMLMarkups{label}" if are_ids and landmarks.names else row + 1
        point = landmarks.positions[row].tolist() if present else ["NaN"] * 3
        cells = [
            key,
            *point,
            0,
            0,
            0,
            1,
            1,
            1,
            0,
            guarded(label),
            guarded(note),
            "",
            _DEFINED if present else _MISSING,
            0,
        ]
        csv.writer(stream, lineterminator="\n").writerow(cells)
    return stream.getvalue()


def _rows(landmarks: Landmarks) -> list[tuple[str, str, bool]]:
    return list(zip(landmarks.labels, landmarks.notes, landmarks.present.tolist(), strict=True))


def _space(tag: str) -> Space:
    if tag.upper() not in _SPACES:
        raise InputError(f"its coordinate system is {tag[:20]!r}; save it in LPS or RAS")
    return _SPACES[tag.upper()]
