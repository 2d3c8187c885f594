"""Writing a mesh with colours, labels or values on its vertices."""

import logging
from collections.abc import Iterator, Mapping
from pathlib import Path
from urllib.parse import quote

import numpy as np
from jaxtyping import Real, UInt8

from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.save import CHANNELS, channels_of, ply_parts, text_rows
from syncdiff_jax.io.files import atomic_write
from syncdiff_jax.io.frames import Space
from syncdiff_jax.io.values import Values

ANNOTATED_SUFFIXES = (".ply", ".vtk", ".obj", ".off")
_GREY = 128

Colours = UInt8[np.ndarray, "n 3"]
Fields = Mapping[str, Real[np.ndarray, " n"]]

_log = logging.getLogger(__name__)


def save_annotated(path: Path, mesh: Mesh, values: Values, space: Space | None, ascii: bool = False) -> None:
    """PLY and VTK take any numbers. OBJ and OFF take only colours."""
    columns, suffix = values.flat_columns, path.suffix.lower()
    if any(column.dtype.kind == "U" for column in columns):
        raise InputError(f"{path}: a mesh takes only numbers; save text as .csv, .tsv, .txt or .npy")
    names = values.names[values.first_number is not None :]
    colours, used = _colours_among(columns, names)
    fields = {name: values.blanked(each) for name, each in _named(columns[used:], names[used:]).items()}
    if colours is not None and values.absent is not None:
        colours[values.absent] = _GREY
    if suffix == ".ply":
        parts = ply_parts(mesh, channels_of(colours) | fields, space, ascii)
    elif suffix == ".vtk":
        parts = list(_binary_vtk(mesh, colours, fields, space))
    elif colours is None:
        raise InputError(
            f"{path}: takes only colours: red, green and blue, from 0 to 1 or to 255. "
            "Save other values as .ply, .vtk or a table"
        )
    else:
        parts = _coloured_obj(mesh, colours, space) if suffix == ".obj" else _coloured_off(mesh, colours)
        if fields:
            _log.warning(
                "%s: takes only the colours; .ply and .vtk keep %s too", path.name, ", ".join(fields)
            )
    with atomic_write(path) as stream:
        stream.writelines(parts)


def _colours_among(columns: list[np.ndarray], names: tuple[str, ...]) -> tuple[Colours | None, int]:
    """The first columns, if they are named as colours or are all that there is, and how many they are."""
    channels = [*zip((name.lower() for name in names), (*CHANNELS, "alpha"), strict=False)]
    is_named = [name in (channel, channel[0]) for name, channel in channels]
    count = (sum(is_named) if all(is_named[:3]) else 0) if names else len(columns)
    block = np.column_stack(columns[:count]) if count in (3, 4) else None
    if block is None or not (block.min() >= 0 and block.max() <= 255):
        return None, 0
    full = 1 if block.dtype.kind == "f" and block.max() <= 1 else 255
    return np.rint(block[:, :3] * (255 / full)).astype(np.uint8), count


def _named(columns: list[np.ndarray], names: tuple[str, ...]) -> dict[str, np.ndarray]:
    """Under different names, which no reader takes for a position or a colour."""
    fields: dict[str, np.ndarray] = {}
    for index, column in enumerate(columns):
        name = (names[index] if names else "") or "value"
        while name.lower() in (*"xyz", *CHANNELS, *map(str.lower, fields)):
            name += f"_{index}"
        is_whole = column.dtype.kind != "f" and np.abs(column.astype(float)).max() < 2**31
        fields[name] = column.astype(np.int32 if is_whole else np.float64)
    return fields


def _binary_vtk(mesh: Mesh, colours: Colours | None, fields: Fields, space: Space | None) -> Iterator[bytes]:
    def section(heading: str, array: np.ndarray, kind: str) -> bytes:
        return f"{heading}\n".encode() + array.astype(kind).tobytes() + b"\n"

    count, faces = len(mesh.vertices), len(mesh.faces)
    title = f"syncdiff SPACE={space}" if space else "syncdiff"
    yield f"# vtk DataFile Version 4.2\n{title}\nBINARY\nDATASET POLYDATA\n".encode()
    yield section(f"POINTS {count} double", mesh.vertices, ">f8")
    if faces:
        yield section(f"POLYGONS {faces} {4 * faces}", np.c_[np.full(faces, 3), mesh.faces], ">i4")
    yield f"POINT_DATA {count}\n".encode()
    if colours is not None:
        yield section("COLOR_SCALARS colours 3", colours, "u1")
    if fields:
        yield f"FIELD values {len(fields)}\n".encode()
    for name, column in fields.items():
        kind, code = ("double", ">f8") if column.dtype.kind == "f" else ("int", ">i4")
        yield section(f"{quote(name)} 1 {count} {kind}", column, code)


def _coloured_obj(mesh: Mesh, colours: Colours, space: Space | None) -> list[bytes]:
    return [
        f"# SPACE={space}\n".encode() if space else b"",
        text_rows("v %r %r %r %.4f %.4f %.4f\n", np.c_[mesh.vertices, colours / 255]),
        text_rows("f %d %d %d\n", mesh.faces + 1),
    ]


def _coloured_off(mesh: Mesh, colours: Colours) -> list[bytes]:
    return [
        f"COFF\n{len(colours)} {len(mesh.faces)} 0\n".encode(),
        text_rows("%r %r %r %d %d %d 255\n", np.c_[mesh.vertices, colours]),
        text_rows("3 %d %d %d\n", mesh.faces),
    ]
