"""Writing meshes."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from urllib.parse import quote

import numpy as np
from jaxtyping import Real, UInt8

from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.io.files import atomic_write
from syncdiff_jax.io.frames import SPACE, Space

CHANNELS = ("red", "green", "blue")
_PLY_TYPES = {"uint8": "uchar", "int32": "int", "float64": "double"}
_ROWS_AT_ONCE = 2**16


def save_mesh(
    path: str | os.PathLike[str],
    mesh: Mesh,
    colours: UInt8[np.ndarray, "n 3"] | None = None,
    *,
    space: Space | None = None,
    ascii: bool = False,
) -> None:
    """Writes OFF, OBJ or PLY, by the suffix, with exact coordinates.

    Only PLY takes `colours`. It is binary unless `ascii`, which geomorph needs. `space` is 3D Slicer's tag
    for the frame, which OFF has no place for.
    """
    path = Path(path)
    suffix = path.suffix.lower()
    if suffix not in (".off", ".obj", ".ply"):
        raise InputError(f"{path}: a mesh can be saved as .off, .obj or .ply")
    if colours is not None and suffix != ".ply":
        raise InputError(f"{path}: colours can only be saved in a .ply file")
    if space is not None and not SPACE.fullmatch(str(space)):
        raise InputError(f"{path}: the space must be LPS or RAS, not {space!r}")
    with atomic_write(path) as stream:
        if suffix == ".off":
            stream.write(f"OFF\n{len(mesh.vertices)} {len(mesh.faces)} 0\n".encode())
            stream.writelines(_blocks("%r %r %r\n", mesh.vertices))
            stream.writelines(_blocks("3 %d %d %d\n", mesh.faces))
        elif suffix == ".obj":
            stream.write(f"# SPACE={space}\n".encode() if space else b"")
            stream.writelines(_blocks("v %r %r %r\n", mesh.vertices))
            stream.writelines(_blocks("f %d %d %d\n", mesh.faces + 1))
        else:
            stream.writelines(ply_parts(mesh, channels_of(colours), space, ascii))


def text_rows(template: str, table: np.ndarray) -> bytes:
    return b"".join(_blocks(template, table))


def _blocks(template: str, table: np.ndarray) -> Iterator[bytes]:
    """A few rows at a time: as Python's numbers, a large table would take five times its memory."""
    for start in range(0, len(table), _ROWS_AT_ONCE):
        rows = table[start : start + _ROWS_AT_ONCE]
        yield (template * len(rows) % tuple(rows.ravel().tolist())).encode()


def ply_parts(
    mesh: Mesh, properties: Mapping[str, Real[np.ndarray, " n"]], space: Space | None, ascii: bool
) -> list[bytes]:
    """The vertices' further `properties` are bytes, 32-bit integers or doubles."""
    columns = dict(zip("xyz", np.asarray(mesh.vertices, float).T, strict=True)) | dict(properties)
    # geomorph finds the coordinates only as `float`. The text has all their digits none the less.
    types = _PLY_TYPES | ({"float64": "float"} if ascii else {})
    header = [
        "ply",
        f"format {'ascii' if ascii else 'binary_little_endian'} 1.0",
        *([f"comment SPACE={space}"] if space else []),
        f"element vertex {len(mesh.vertices)}",
        *(f"property {types[column.dtype.name]} {quote(name)}" for name, column in columns.items()),
        f"element face {len(mesh.faces)}",
        "property list uchar int vertex_indices",
        "end_header\n",
    ]
    if ascii:
        row = " ".join("%r" if column.dtype.kind == "f" else "%d" for column in columns.values())
        table = np.column_stack(list(columns.values()))
        return [
            "\n".join(header).encode(),
            text_rows(f"{row}\n", table),
            text_rows("3 %d %d %d\n", mesh.faces),
        ]
    vertices = np.empty(
        len(mesh.vertices), [(name, each.dtype.newbyteorder("<")) for name, each in columns.items()]
    )
    for name, column in columns.items():
        vertices[name] = column
    faces = np.empty(len(mesh.faces), [("size", "u1"), ("corners", "<i4", 3)])
    faces["size"], faces["corners"] = 3, mesh.faces
    return ["\n".join(header).encode(), vertices.tobytes(), faces.tobytes()]


def channels_of(colours: UInt8[np.ndarray, "n 3"] | None) -> dict[str, UInt8[np.ndarray, " n"]]:
    return {} if colours is None else dict(zip(CHANNELS, np.asarray(colours, np.uint8).T, strict=True))
