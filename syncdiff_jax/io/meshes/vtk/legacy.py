"""Legacy .vtk files up to version 5, as text or binary."""

import contextlib
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np

from syncdiff_jax.errors import InputError
from syncdiff_jax.io.frames import find_space
from syncdiff_jax.io.meshes.arrays import MeshArrays, checked
from syncdiff_jax.io.meshes.vtk.cells import POLYGON, STRIP, Cells, polygons
from syncdiff_jax.io.reading import damage_as_error, decode, parse_words

_TYPES = {
    name: ">" + code
    for code, names in {
        "i1": "char signed_char vtktypeint8",
        "u1": "unsigned_char vtktypeuint8",
        "i2": "short vtktypeint16",
        "u2": "unsigned_short vtktypeuint16",
        "i4": "int vtkidtype vtktypeint32",
        "u4": "unsigned_int vtktypeuint32",
        "i8": "long vtktypeint64",
        "u8": "unsigned_long vtktypeuint64",
        "f4": "float vtktypefloat32",
        "f8": "double vtktypefloat64",
    }.items()
    for name in names.split()
}
_ATTRIBUTE_WIDTHS = {
    "normals": 3,
    "tensors": 9,
    "tensors6": 6,
    "global_ids": 1,
    "pedigree_ids": 1,
}
_HEADER = re.compile(
    rb"\s*#\s*vtk[^\r\n]*\r*\n(.*?)^\s*(ascii|binary)\s+dataset\s+(\w+)",
    re.IGNORECASE | re.DOTALL | re.MULTILINE,
)
_WORD = re.compile(rb"\s*(\S*)")
_BLANK_LINE = re.compile(rb"\n[ \t\r]*\n|\Z")
_WORDS_AT_ONCE = 2**16


def read_vtk(data: bytes) -> MeshArrays:
    cursor, title = _opened(data)
    with damage_as_error("a legacy VTK file"):
        points, cells = _read_geometry(cursor)
        colours = None
        # Values that cannot be read are no reason to refuse the surface.
        with contextlib.suppress(ValueError, LookupError):
            colours = next(
                (each.values for each in _point_arrays(cursor, len(points)) if each.is_colour), None
            )
        return checked(points, *polygons(points, cells), colours=colours, space=find_space(title))


def read_vtk_fields(data: bytes) -> dict[str, np.ndarray]:
    cursor, _ = _opened(data)
    with damage_as_error("a legacy VTK file"):
        arrays = _point_arrays(cursor, len(_read_geometry(cursor)[0]))
        return {each.name: each.values for each in arrays if not each.is_colour}


class _Array(NamedTuple):
    name: str
    values: np.ndarray
    is_colour: bool = False


def _opened(data: bytes) -> tuple["_Cursor", bytes]:
    """A cursor after the header, and the title."""
    header = _HEADER.match(data, endpos=2**12)
    if not header or header[2].lower() != b"binary":
        header = _HEADER.match(data := decode(data).encode(), endpos=2**12)
    if not header:
        raise InputError("is not a legacy VTK file: it does not start with `# vtk DataFile` and a DATASET")
    if header[3].lower() not in (b"polydata", b"unstructured_grid"):
        raise InputError(f"holds {header[3].decode()}, not a surface; extract one (Contour in ParaView)")
    return _Cursor(data, header.end(), header[2].lower() == b"binary"), header[1]


class _Cursor:
    def __init__(self, data: bytes, at: int, binary: bool) -> None:
        self.data, self.at, self.binary = data, at, binary

    def word(self, *, peek: bool = False) -> str:
        found = _WORD.match(self.data, self.at)
        assert found
        self.at = self.at if peek else found.end()
        return found[1].decode("latin-1").lower()

    def name(self) -> str:
        start, _ = self.at, self.word()
        return unquote(self.data[start : self.at].strip())

    def array(self, name: str, count: int, width: int, kind: str) -> _Array:
        values = self.values(count * width, kind).reshape(count, width)
        is_colour = kind == "unsigned_char" and width in (3, 4)
        return _Array(name, values.astype(np.uint8) if is_colour else values, is_colour)

    def count(self) -> int:
        word = self.word()
        if not word.isdecimal():
            raise InputError(f"is cut short or damaged: it has {word[:30]!r} where a count is expected")
        return int(word)

    def rest_of_line(self) -> bytes:
        start, self.at = self.at, self.data.find(b"\n", self.at) + 1 or len(self.data)
        return self.data[start : self.at]

    def values(self, count: int, kind: str) -> np.ndarray:
        if self.binary:
            self.rest_of_line()
            size = count * np.dtype(_TYPES[kind]).itemsize
            self._need(size, count)
            values = np.frombuffer(self.data, _TYPES[kind], count, self.at)
            self.at += size
        else:
            self._need(count, count)
            values = np.empty(count)
            for start in range(0, count, _WORDS_AT_ONCE):
                block = values[start : start + _WORDS_AT_ONCE]
                words = re.compile(rb"(?:\s*+\S++){%d}+" % len(block)).match(self.data, self.at)
                self._need(0 if words else len(self.data), count)
                assert words
                block[:], self.at = parse_words(words[0].split()), words.end()
        self._skip_metadata()
        return values

    def skip(self, count: int, kind: str) -> None:
        if kind == "bit":
            self.values(-(-count // 8) if self.binary else count, "char")
        elif "string" not in kind and kind != "variant":
            self.values(count, kind)
        else:
            self.rest_of_line()
            self._need(count, count)
            for _ in range(count):
                if self.binary and kind != "variant":
                    # The top two bits say how many bytes the length takes.
                    width = 8 >> (self.data[self.at] >> 6)
                    length = int.from_bytes(self.data[self.at : self.at + width]) % 2 ** (8 * width - 2)
                    self.at += width + length
                else:
                    self.rest_of_line()
            self._skip_metadata()

    def _skip_metadata(self) -> None:
        if self.word(peek=True) == "metadata":
            self.word()
            # A component without a name leaves a blank line, which otherwise ends the block.
            while end := _BLANK_LINE.search(self.data, self.at):
                self.at = end.end()
                if self.word(peek=True) != "information":
                    break
                self.word()

    def _need(self, size: int, count: int) -> None:
        if size > len(self.data) - self.at:
            raise InputError(f"is cut short: it does not hold the {count:,} values that it promises")


def _read_geometry(cursor: _Cursor) -> tuple[np.ndarray, list[Cells]]:
    points, types, sections = np.empty((0, 3)), None, {}
    while cursor.word(peek=True) not in ("", "point_data", "cell_data"):
        match cursor.word():
            case "points":
                points = cursor.values(3 * cursor.count(), cursor.word()).reshape(-1, 3)
            case "vertices" | "lines" | "polygons" | "triangle_strips" | "cells" as name:
                sections[name] = _read_cells(cursor)
            case "cell_types":
                types = cursor.values(cursor.count(), "int")
            case "field":
                _read_field(cursor)
            case word:
                raise InputError(f"is damaged: it has {word[:30]!r} where a section should start")
    if "cells" in sections and types is None:
        raise InputError("is cut short: it has CELLS but no CELL_TYPES")
    kinds = {"polygons": POLYGON, "triangle_strips": STRIP, "cells": 0 if types is None else types}
    return points, [replace(sections[name], types=kinds[name]) for name in kinds if name in sections]


def _read_cells(cursor: _Cursor) -> Cells:
    count, total = cursor.count(), cursor.count()
    if cursor.word(peek=True) == "offsets":
        cursor.word()
        offsets = cursor.values(count, cursor.word())
        if cursor.word() != "connectivity":
            raise InputError("is cut short or damaged: it has OFFSETS but no CONNECTIVITY")
        return Cells.ending_at(offsets[1:], cursor.values(total, cursor.word()))
    # Before version 5, each cell starts with its length.
    values = cursor.values(total, "int")
    step = total // max(count, 1)
    if step and step * count == total and (values[::step] == step - 1).all():
        return Cells(values.reshape(count, step)[:, 1:].ravel(), np.full(count, step - 1))
    places, at = [], 0
    while at < total and values[at] >= 0:
        places.append(at)
        at += 1 + int(values[at])
    if at != total or len(places) != count:
        raise InputError(f"is damaged: its {total:,} values do not make {count:,} cells")
    heads = np.array(places, np.int64)
    return Cells(np.delete(values, heads), values[heads].astype(np.int64))


def _read_field(cursor: _Cursor) -> list[_Array]:
    """Its arrays of numbers."""
    cursor.word()
    arrays = []
    for _ in range(cursor.count()):
        if (name := cursor.name()).lower() == "null_array":
            continue
        width, count, kind = cursor.count(), cursor.count(), cursor.word()
        if kind in _TYPES:
            arrays.append(cursor.array(name, count, width, kind))
        else:
            cursor.skip(width * count, kind)
    return arrays


def _point_arrays(cursor: _Cursor, point_count: int) -> Iterator[_Array]:
    """Those with a row for each point, but for normals and the like."""
    count, of_points = 0, False
    while keyword := cursor.word():
        if keyword in ("point_data", "cell_data"):
            count, of_points = cursor.count(), keyword == "point_data"
            continue
        arrays = _read_field(cursor) if keyword == "field" else _read_attribute(cursor, keyword, count)
        yield from (each for each in arrays if of_points and len(each.values) == point_count)


def _read_attribute(cursor: _Cursor, keyword: str, count: int) -> list[_Array]:
    name = cursor.name()
    if keyword == "color_scalars":
        width = cursor.count()
        values = cursor.values(count * width, "unsigned_char").reshape(count, width)
        # As text, these are bytes divided by 255.
        is_colour = width in (3, 4)
        return [_Array(name, values if cursor.binary or is_colour else np.rint(255 * values), is_colour)]
    if keyword == "scalars":
        kind, width = cursor.word(), int(cursor.rest_of_line().strip() or 1)
        cursor.word(), cursor.word()  # LOOKUP_TABLE and its name.
        return [cursor.array(name, count, width, kind)]
    if keyword == "vectors":
        return [cursor.array(name, count, 3, cursor.word())]
    if keyword == "lookup_table":
        cursor.skip(4 * cursor.count(), "unsigned_char")
    else:
        width = cursor.count() if keyword == "texture_coordinates" else _ATTRIBUTE_WIDTHS[keyword]
        cursor.skip(count * width, cursor.word())
    return []
