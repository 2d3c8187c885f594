"""MATLAB files, read by SciPy."""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from syncdiff_jax.errors import InputError
from syncdiff_jax.io.meshes.arrays import MeshArrays
from syncdiff_jax.io.meshes.tosca import build_one_based
from syncdiff_jax.io.reading import check_unpacked, without_warnings

_VERTEX_NAMES = ("vert", "vertices", "verts", "v")
_FACE_NAMES = ("triv", "faces", "tri", "triangles", "f")

_BYTE_ORDERS = {b"\0\1IM": "<", b"\1\0MI": ">"}
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_MATRIX, _COMPRESSED = 14, 15
_CONTAINER_CLASSES, _NUMERIC_CLASSES, _COMPLEX_FLAG = range(1, 4), range(6, 16), 0x800


def read_variables(data: bytes) -> dict[str, Any]:
    from scipy.io import loadmat

    try:
        if order := _BYTE_ORDERS.get(data[124:128]):
            _check_elements(memoryview(data)[128:], order)
        with without_warnings():
            return loadmat(io.BytesIO(data))
    except InputError:
        raise
    except NotImplementedError:
        raise InputError("is a MATLAB v7.3 file; save it again with save(..., '-v7')") from None
    except Exception:  # SciPy raises many kinds of error on a damaged file.
        raise InputError("is cut short, damaged or not a MATLAB file") from None


def read_mat(data: bytes) -> MeshArrays:
    scopes = _scopes("", read_variables(data))
    found = {place: tables for place, scope in scopes if (tables := _find_tables(scope))}
    found = {place: tables for place, tables in found.items() if tables[1] is not None} or found
    if not found:
        raise InputError("holds no mesh: expected VERT and TRIV, or X, Y, Z and TRIV")
    if len(found) > 1:
        places = ", ".join(place or "the top level" for place in list(found)[:5])
        raise InputError(f"holds several meshes ({places}); save each in a file of its own")
    return build_one_based(*found.popitem()[1])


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


def _check_elements(data: memoryview, order: str, *, nested: bool = False) -> list[memoryview]:
    """Returns the elements' contents, or raises ValueError on a tag or size that cannot be right.

    SciPy trusts them, so that one damaged byte can crash the interpreter or fill the memory.
    """
    contents, unpacked = [], 0
    while len(data) >= 8:
        kind, size = struct.unpack_from(order + "2I", data)
        start, end = 8, 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if kind >> 16:  # A small element shares eight bytes with its tag.
            kind, size, start, end = kind & 0xFFFF, kind >> 16, 4, 8
        content, data = data[start:end][:size], data[end:]
        if len(content) < size or kind not in {*_PLAIN_TYPES, _MATRIX, _COMPRESSED}:
            raise ValueError
        if kind == _COMPRESSED:
            # The variable's own tag says what it unpacks to.
            (claimed,) = struct.unpack_from(order + "I", zlib.decompressobj().decompress(content, 8), 4)
            check_unpacked(unpacked := unpacked + claimed)
            variable = memoryview(zlib.decompressobj().decompress(content, claimed + 24))
            if len(variable) > claimed + 16 or nested:
                raise ValueError
            _check_elements(variable, order, nested=True)
        elif kind == _MATRIX and size:
            flags, shape, *rest = _check_elements(content, order, nested=True)
            (bits,) = struct.unpack_from(order + "I", flags)
            if (
                bits & 0xFF in _CONTAINER_CLASSES
                and math.prod(np.frombuffer(shape, order + "u4").tolist()) > size
            ):
                raise ValueError
            if bits & 0xFF in _NUMERIC_CLASSES and len(rest) != 2 + bool(bits & _COMPLEX_FLAG):
                raise ValueError
        contents.append(content)
    return contents
