"""Stanford PLY, as text or binary."""

import re
import sys
from dataclasses import dataclass, field
from urllib.parse import unquote

import numpy as np

from syncdiff_jax.errors import InputError
from syncdiff_jax.io.frames import Space, find_space
from syncdiff_jax.io.meshes.arrays import MeshArrays, checked, strip_triangles
from syncdiff_jax.io.meshes.lines import Lines, LineStream
from syncdiff_jax.io.meshes.records import Column, Field, read_records
from syncdiff_jax.io.reading import decode

_TYPES = {
    name: code
    for code, names in {
        "b": "char int8",
        "B": "uchar uint8",
        "h": "short int16",
        "H": "ushort uint16",
        "i": "int int32",
        "I": "uint uint32",
        "q": "int64",
        "Q": "uint64",
        "e": "half float16",
        "f": "float float32",
        "d": "double float64",
    }.items()
    for name in names.split()
}
_BINARY_FORMAT = re.compile(rb"[\r\n][ \t]*format[ \t]+binary_(little|big)_endian", re.IGNORECASE)
_END_OF_HEADER = re.compile(rb"(\r\n|\r|\n)[ \t]*end_header[ \t]*(?:\1|\r\n|\n)", re.IGNORECASE)
_COLOURS = ("red green blue", "diffuse_red diffuse_green diffuse_blue", "r g b")
# They describe the mesh itself, and would be wrong on another.
_OWN = ("x y z", "nx ny nz", "normal_x normal_y normal_z", "s t", "u v", "texture_u texture_v", "alpha")


@dataclass
class _Element:
    name: str
    count: int
    fields: list[Field] = field(default_factory=list)
    spellings: dict[str, str] = field(default_factory=dict)


def read_ply(data: bytes) -> MeshArrays:
    _, columns, space = _read_elements(data)
    del data
    return _assemble(columns, space)


def read_ply_fields(data: bytes) -> dict[str, np.ndarray]:
    elements, columns, _ = _read_elements(data)
    vertex = columns["vertex"]
    groups = (names.split() for names in (*_OWN, *_COLOURS))
    taken = {name for group in groups if set(group) <= vertex.keys() for name in group}
    return {
        spelling: vertex[name].values
        for element in elements
        for name, spelling in element.spellings.items()
        if element.name == "vertex" and name not in taken
    }


def _read_elements(data: bytes) -> tuple[list[_Element], dict[str, dict[str, Column]], Space | None]:
    binary = _BINARY_FORMAT.search(data, endpos=2**16)
    if binary:
        end_of_header = _END_OF_HEADER.search(data)
        if not end_of_header:
            raise InputError("is cut short inside its header")
        offset = end_of_header.end()
        space = find_space(data[:offset])
        order = "<" if binary[1].lower() == b"little" else ">"
        elements, _ = _read_header(Lines.of(decode(data[:offset].replace(b"\0", b" "))), order)
    else:
        stream = LineStream(data)
        elements, used = _read_header(stream.peek(), None)
        stream.skip(used)
        space = find_space(data[: 2**16])
        data, offset = _as_doubles(stream, elements), 0
    columns = {}
    for element in elements:
        what = f"{element.name[:30]!r} records"
        columns[element.name], offset = read_records(data, offset, element.count, element.fields, what)
    # Every text value counts, but binary writers may add padding.
    if len(data) - offset > (0 if not binary else 2) and (not binary or data[offset:].strip(b"\0\r\n ")):
        raise InputError("holds more data than its header describes")
    return elements, columns, space


def _read_header(lines: Lines, order: str | None) -> tuple[list[_Element], int]:
    """The elements and how many lines the header has. Without a byte order, every type is a double."""
    if not lines or lines.texts[0].lower() != "ply":
        raise InputError("is not a PLY mesh: it does not start with `ply`")

    def code(name: str) -> str:
        return order + _TYPES[name] if order else "=d"

    elements: list[_Element] = []
    for row, text in enumerate(lines.texts):
        match text.lower().split():
            case ["end_header"]:
                return elements, row + 1
            case ["element", name, count] if re.fullmatch(r"\d{1,30}", count):
                elements.append(_Element(name, int(count)))
            case ["property", "list", length, value, name, *_] if (
                elements and {length, value} <= _TYPES.keys()
            ):
                elements[-1].fields.append(Field(name, code(value), code(length)))
            case ["property", value, name, *_] if elements and value in _TYPES:
                elements[-1].fields.append(Field(name, code(value)))
                elements[-1].spellings[name] = unquote(text.split()[2])
            case ["element" | "property", *_] if row + 1 < len(lines):
                raise lines.error(row, f"cannot understand {text[:60]!r}")
    raise InputError("is cut short inside its header")


def _as_doubles(stream: LineStream, elements: list[_Element]) -> bytes:
    # An element's lines are mostly of one length, and are read fastest together.
    counts = [*(element.count for element in elements), sys.maxsize]
    blocks = (lines for count in counts for lines in stream.take(count))
    return b"".join(lines.numbers(decimal_comma=True)[0].tobytes() for lines in blocks)


def _assemble(columns: dict[str, dict[str, Column]], space: Space | None) -> MeshArrays:
    vertex = columns.get("vertex", {})
    vertices = _stacked(vertex, "x y z")
    if vertices is None:
        raise InputError("has no vertices with x, y and z")
    corners, sizes = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
    if faces := _indices(columns, "face"):
        corners.append(faces.values)
        sizes.append(faces.sizes)
    if strips := _indices(columns, "tristrips"):
        triangles = strip_triangles(strips.values, strips.sizes)
        corners.append(triangles.ravel())
        sizes.append(np.full(len(triangles), 3))
    colours = _stacked(vertex, *_COLOURS)
    return checked(vertices, np.concatenate(corners), np.concatenate(sizes), colours=colours, space=space)


def _stacked(columns: dict[str, Column], *spellings: str) -> np.ndarray | None:
    for names in map(str.split, spellings):
        if all(name in columns and (columns[name].sizes == 1).all() for name in names):
            return np.stack([columns[name].values for name in names], axis=1)
    return None


def _indices(columns: dict[str, dict[str, Column]], element: str) -> Column | None:
    properties = columns.get(element, {})
    for name in ("vertex_indices", "vertex_index", "vertex_ids", "vertices", "indices"):
        if name in properties:
            return properties[name]
    if any(len(column.sizes) for column in properties.values()):
        raise InputError(f"its {element} element has no vertex_indices")
    return None
