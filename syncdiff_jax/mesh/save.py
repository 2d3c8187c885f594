"""Writing meshes."""

import os
from pathlib import Path

import numpy as np
from jaxtyping import UInt8

from syncdiff_jax.errors import InputError
from syncdiff_jax.files import atomic_write
from syncdiff_jax.mesh.types import Mesh


def save_mesh(
    path: str | os.PathLike[str], mesh: Mesh, colours: UInt8[np.ndarray, "n 3"] | None = None
) -> None:
    """Writes OFF, OBJ or binary PLY, by the suffix, with exact coordinates. Only PLY takes `colours`."""
    path = Path(path)
    suffix = path.suffix.lower()
    if suffix not in (".off", ".obj", ".ply"):
        raise InputError(f"{path}: a mesh can be saved as .off, .obj or .ply")
    if colours is not None and suffix != ".ply":
        raise InputError(f"{path}: colours can only be saved in a .ply file")
    if suffix == ".off":
        header = f"OFF\n{len(mesh.vertices)} {len(mesh.faces)} 0\n".encode()
        content = header + text_rows("%r %r %r\n", mesh.vertices) + text_rows("3 %d %d %d\n", mesh.faces)
    elif suffix == ".obj":
        content = text_rows("v %r %r %r\n", mesh.vertices) + text_rows("f %d %d %d\n", mesh.faces + 1)
    else:
        content = _binary_ply(mesh, colours)
    with atomic_write(path) as stream:
        stream.write(content)


def text_rows(template: str, table: np.ndarray) -> bytes:
    return (template * len(table) % tuple(table.ravel().tolist())).encode()


def _binary_ply(mesh: Mesh, colours: UInt8[np.ndarray, "n 3"] | None) -> bytes:
    channels = () if colours is None else ("red", "green", "blue")
    header = [
        "ply",
        "format binary_little_endian 1.0",
        f"element vertex {len(mesh.vertices)}",
        *(f"property double {axis}" for axis in "xyz"),
        *(f"property uchar {channel}" for channel in channels),
        f"element face {len(mesh.faces)}",
        "property list uchar int vertex_indices",
        "end_header\n",
    ]
    vertices = np.empty(len(mesh.vertices), [("position", "<f8", 3), ("colour", "u1", (len(channels),))])
    vertices["position"] = mesh.vertices
    if colours is not None:
        vertices["colour"] = colours
    faces = np.empty(len(mesh.faces), [("size", "u1"), ("corners", "<i4", 3)])
    faces["size"], faces["corners"] = 3, mesh.faces
    return "\n".join(header).encode() + vertices.tobytes() + faces.tobytes()
