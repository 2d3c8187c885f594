"""VTK's XML files of pieces, .vtp and .vtu: text, base64 or appended, and compressed or not."""

import base64
import contextlib
import lzma
import re
import zlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from syncdiff_jax.errors import InputError
from syncdiff_jax.io.frames import Space, find_space
from syncdiff_jax.io.meshes.arrays import MeshArrays, checked
from syncdiff_jax.io.meshes.vtk.cells import POLYGON, STRIP, Cells, polygons
from syncdiff_jax.io.reading import (
    check_unpacked,
    damage_as_error,
    decode,
    parse_words,
    parse_xml,
)

_APPENDED = re.compile(rb"(<AppendedData[^>]*>)\s*_")
_DECOMPRESSORS: dict[str, Callable[[], Any]] = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": lzma.LZMADecompressor,
}


def read_vtk_xml(data: bytes) -> MeshArrays:
    with damage_as_error("a VTK XML file"):
        file = _File(data)
        if file.root.attrib["type"] not in ("PolyData", "UnstructuredGrid"):
            raise InputError(f"holds {file.root.attrib['type'][:30]}, not PolyData or an UnstructuredGrid")
        pieces = file.pieces
        if not pieces:
            raise InputError("has no vertices")
        check_unpacked(24 * sum(int(piece.attrib["NumberOfPoints"]) for piece in pieces))
        vertices, corners, sizes, colours, total = [], [], [], [], 0
        for piece in pieces:
            count = int(piece.attrib["NumberOfPoints"])
            points = file.values(piece.findall("Points/DataArray")[0], 3 * count).reshape(count, 3)
            own_corners, own_sizes = polygons(points, _cells(file, piece))
            vertices.append(points)
            corners.append(own_corners + total)
            sizes.append(own_sizes)
            colours += _colours(file, piece, count)
            total += count
        return checked(
            *map(np.concatenate, (vertices, corners, sizes)),
            colours=np.concatenate(colours) if len(colours) == len(pieces) else None,
            space=_space(file),
        )


def read_vtk_xml_fields(data: bytes) -> dict[str, np.ndarray]:
    with damage_as_error("a VTK XML file"):
        file = _File(data)
        first, *others = (_fields(file, piece) for piece in file.pieces)
        return {name: np.concatenate([each[name] for each in (first, *others)]) for name in first}


class _File:
    def __init__(self, data: bytes) -> None:
        # Raw appended bytes are not XML.
        appended = _APPENDED.search(data) or _APPENDED.search(data := decode(data).encode())
        if appended and b"</" not in data[max(appended.end(), len(data) - 40) :]:
            raise InputError("is cut short inside its appended data")
        self.root = parse_xml(data[: appended.end(1)] + b"</AppendedData></VTKFile>" if appended else data)
        self.appended = memoryview(data)[appended.end() if appended else 0 :]
        self.raw = appended is not None and b"raw" in appended[1]
        self.offsets = sorted(int(e.attrib["offset"]) for e in self.root.iter() if "offset" in e.attrib)
        self.size_type = self._type(self.root.get("header_type", "UInt32"))
        self.unpacked = 0

    @property
    def pieces(self) -> list[Element]:
        return [piece for piece in self.root.iter("Piece") if int(piece.attrib["NumberOfPoints"])]

    def values(self, array: Element, count: int | None = None) -> np.ndarray:
        dtype = self._type("UInt8" if array.attrib["type"] == "String" else array.attrib["type"])
        self._spend(8 * (count or 0))
        text = "".join([array.text or "", *(child.tail or "" for child in array)]).encode()
        if array.attrib["format"] == "ascii":
            runs = re.finditer(rb"(?:\S++\s*+){1,65536}+", text)
            values = np.concatenate([np.empty(0), *(parse_words(run[0].split()) for run in runs)])
        else:
            content = (
                memoryview(_from_base64(text)) if array.attrib["format"] == "binary" else self._at(array)
            )
            values = np.frombuffer(self._unpacked(content, count, dtype), dtype)
        if count is not None and len(values) != count:
            raise InputError(f"is cut short or damaged: an array has {len(values):,} of its {count:,} values")
        return values

    def _type(self, name: str) -> np.dtype:
        return np.dtype(name.lower()).newbyteorder(">" if self.root.get("byte_order") == "BigEndian" else "<")

    def _spend(self, size: int) -> None:
        # Arrays may share their bytes, so only the sum is a bound.
        self.unpacked += abs(size)
        check_unpacked(self.unpacked)

    def _at(self, array: Element) -> memoryview:
        start = int(array.attrib["offset"])
        content = self.appended[start : next((end for end in self.offsets if end > start), None)]
        return content if self.raw else memoryview(_from_base64(bytes(content).partition(b"<")[0]))

    def _unpacked(self, content: memoryview, count: int | None, dtype: np.dtype) -> bytearray | memoryview:
        width = self.size_type.itemsize
        first = int(np.frombuffer(content, self.size_type, 1)[0])
        compressor = self.root.get("compressor")
        if not compressor:
            return content[width : width + first]
        if compressor not in _DECOMPRESSORS:
            raise InputError(f"uses {compressor[:40]}; save it again with ZLib or no compression")
        _, block, last, *packed_sizes = np.frombuffer(content, self.size_type, 3 + first).tolist()
        claimed = block * (first - 1) + (last or block) if first else 0
        self._spend(max(0, claimed - (count or 0) * dtype.itemsize))
        result, start = bytearray(), (3 + first) * width
        for size in packed_sizes:
            room = min(block, claimed - len(result))
            result += _DECOMPRESSORS[compressor]().decompress(content[start : start + size], room + 1)
            start += size
            if len(result) > claimed:
                raise InputError("is damaged: an array unpacks to more than it claims")
        return result


def _from_base64(text: bytes) -> bytes:
    # An array's header may be encoded, and padded, apart from its values.
    return b"".join(map(base64.b64decode, re.findall(rb"[^=]+=*", text)))


def _cells(file: _File, piece: Element) -> list[Cells]:
    groups = []
    for section, kind in (("Polys", POLYGON), ("Strips", STRIP), ("Cells", None)):
        if count := int(piece.get(f"NumberOf{section}", 0)):
            arrays = {array.get("Name"): array for array in piece.findall(f"{section}/DataArray")}
            ends = file.values(arrays["offsets"], count)
            cells = Cells.ending_at(ends, file.values(arrays["connectivity"], int(ends[-1])))
            groups.append(replace(cells, types=kind or file.values(arrays["types"], count)))
    return groups


def _colours(file: _File, piece: Element, count: int) -> list[np.ndarray]:
    for array in filter(_is_colour, piece.findall("PointData/DataArray")):
        with contextlib.suppress(ValueError):
            return [_rows(file, array, count)[:, :3].astype(np.uint8)]
    return []


def _fields(file: _File, piece: Element) -> dict[str, np.ndarray]:
    return {
        _name(array): _rows(file, array, int(piece.attrib["NumberOfPoints"]))
        for group in piece.findall("PointData")
        for array in group.findall("DataArray")
        if array.get("Name", "") not in (group.get("Normals"), group.get("TCoords"))
        and array.get("type") not in ("String", "Bit")
        and not _is_colour(array)
    }


def _name(array: Element) -> str:
    """`parse_xml` takes each byte for a letter."""
    return array.get("Name", "values")


def _is_colour(array: Element) -> bool:
    return array.get("type") == "UInt8" and array.get("NumberOfComponents") in ("3", "4")


def _rows(file: _File, array: Element, count: int) -> np.ndarray:
    return file.values(array, count * int(array.get("NumberOfComponents", 1))).reshape(count, -1)


def _space(file: _File) -> Space | None:
    tags = file.root.findall(".//FieldData/*[@Name='SPACE']")
    return find_space(b"SPACE=" + file.values(tags[0]).astype(np.uint8).tobytes()) if tags else None
