"""Meshes kept as bare tables: TOSCA's .vert and .tri, MATLAB files and .xyz point clouds."""

import io
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Real

from syncdiff_jax.errors import InputError
from syncdiff_jax.mesh.lines import Lines
from syncdiff_jax.mesh.polygons import build_mesh
from syncdiff_jax.mesh.source import decode, naming, read_bytes
from syncdiff_jax.mesh.types import Mesh

_VERTEX_NAMES = ("vert", "vertices", "verts", "v")
_FACE_NAMES = ("triv", "faces", "tri", "triangles", "f")


def read_xyz(data: bytes) -> Mesh:
    lines = Lines.of(decode(data)).without_heading()
    if lines and lines.texts[0] == str(len(lines) - 1):
        lines = lines[1:]
    return build_mesh(lines.points())


def read_vert_and_tri(path: Path, data: bytes) -> Mesh:
    """`path` is either file, and `data` its content."""
    given_vertices = path.suffix.lower() == ".vert"
    suffix = ".tri" if given_vertices else ".vert"
    spellings = [path.with_suffix(spelling) for spelling in (suffix, suffix.upper(), suffix.title())]
    partner = next(filter(Path.exists, spellings), spellings[0])

    def read_vertices(content: bytes) -> np.ndarray:
        return Lines.of(decode(content)).points()

    with naming(f"its partner {partner.name}"):
        other = (_read_triangles if given_vertices else read_vertices)(read_bytes(partner))
    if given_vertices:
        return _build_one_based(read_vertices(data), other)
    return _build_one_based(other, _read_triangles(data))


def _read_triangles(data: bytes) -> Real[np.ndarray, "f 3"]:
    lines = Lines.of(decode(data))
    corners, sizes = lines.numbers()
    if (sizes != 3).any():
        raise lines.error(np.argmax(sizes != 3), "a triangle needs 3 indices; is the file cut short?")
    return corners.reshape(-1, 3)


def read_mat(data: bytes) -> Mesh:
    from scipy.io import loadmat

    try:
        with warnings.catch_warnings(action="ignore"):
            variables = loadmat(io.BytesIO(data))
    except NotImplementedError:
        raise InputError("is a MATLAB v7.3 file; save it again with save(..., '-v7')") from None
    except Exception:  # SciPy raises many kinds of error on a damaged file.
        raise InputError("is cut short, damaged or not a MATLAB file") from None
    found = {place: tables for place, scope in _scopes("", variables) if (tables := _find_tables(scope))}
    found = {place: tables for place, tables in found.items() if tables[1] is not None} or found
    if not found:
        raise InputError("holds no mesh: expected VERT and TRIV, or X, Y, Z and TRIV")
    if len(found) > 1:
        places = ", ".join(place or "the top level" for place in list(found)[:5])
        raise InputError(f"holds several meshes ({places}); save each in a file of its own")
    return _build_one_based(*found.popitem()[1])


def _scopes(place: str, variables: dict[str, Any]) -> Iterator[tuple[str, dict[str, np.ndarray]]]:
    """The numeric arrays at this level and in each struct below it, by lower-case name."""
    arrays = {name: value for name, value in variables.items() if type(value) is np.ndarray}
    yield place, {name.lower(): value for name, value in arrays.items() if value.dtype.kind in "iuf"}
    for name, value in arrays.items():
        for number, record in enumerate(value.flat if value.dtype.names else (), start=1):
            label = f"{place}.{name}".lstrip(".") + (f"({number})" if value.size > 1 else "")
            yield from _scopes(label, {key: record[key] for key in value.dtype.names or ()})


def _find_tables(scope: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray | None] | None:
    def table(names: tuple[str, ...], widths: tuple[int, ...]) -> np.ndarray | None:
        arrays = [scope[name] for name in names if name in scope and scope[name].ndim == 2]
        layouts = (
            layout
            for array in arrays
            for width in widths
            for layout in (array, array.T)
            if layout.shape[1] == width
        )
        return next(layouts, None)

    vertices = table(_VERTEX_NAMES, (3,))
    if vertices is None and set("xyz") <= scope.keys() and len({scope[axis].size for axis in "xyz"}) == 1:
        vertices = np.stack([scope[axis].ravel() for axis in "xyz"], axis=1)
    if vertices is None:
        return None
    faces = table(_FACE_NAMES, (3, 4))
    if faces is None and "triv" in scope and scope["triv"].size:
        raise InputError(f"TRIV has the shape {scope['triv'].shape}, not 3 columns")
    return vertices, faces


def _build_one_based(vertices: Real[np.ndarray, "n 3"], faces: Real[np.ndarray, "f size"] | None) -> Mesh:
    # Tables written from Python count from 0, which shows when the whole range is used.
    from_zero = faces is not None and faces.size and faces.min() == 0 and faces.max() == len(vertices) - 1
    return build_mesh(vertices, faces, first_index=0 if from_zero else 1)
