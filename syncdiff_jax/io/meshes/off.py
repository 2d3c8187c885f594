"""Geomview's OFF, as text or binary."""

import re
import struct

import numpy as np
from jaxtyping import Float, Int

from syncdiff_jax.errors import InputError
from syncdiff_jax.io.meshes.arrays import MeshArrays, checked
from syncdiff_jax.io.meshes.lines import Lines, LineStream, spans, starts, vertex_table
from syncdiff_jax.io.meshes.records import Field, read_records

_KEYWORD = re.compile(r"((?:ST|[CN4])*)OFF", re.IGNORECASE)
_BINARY_HEADER = re.compile(rb"(?:\s|#[^\n]*\n)*((?:ST|[CN])*)OFF[ \t]+BINARY[^\n]*\n")


def read_off(data: bytes) -> MeshArrays:
    if header := _BINARY_HEADER.match(data, endpos=2**16):
        return _read_binary(data, header.end(), header[1].decode())
    stream = LineStream(data)
    prefix, vertex_count, face_count, used = _read_header(stream.peek())
    stream.skip(used)
    table = vertex_table(stream.take(vertex_count))
    blocks = [_faces(lines) for lines in stream.take(face_count)] or [(np.empty(0), np.empty(0, np.int64))]
    corners, sizes = map(np.concatenate, zip(*blocks, strict=True))
    del blocks
    if len(table) + len(sizes) < vertex_count + face_count:
        raise InputError(
            f"is cut short: its header promises {vertex_count:,} vertices and {face_count:,} faces, "
            f"but {len(table) + len(sizes):,} lines follow"
        )
    # Edges or a signature may follow, but a further vertex or face means that the counts are wrong.
    rest = stream.peek()
    if rest and re.match(r"([-+.\deE]+\s+){2}[-+.\d]", rest.texts[0]) and not rest.texts[0].startswith("2 "):
        raise rest.error(0, f"more follows the header's {vertex_count:,} vertices and {face_count:,} faces")
    return checked(table[:, :3], corners, sizes, colours=_colours(table, prefix))


def _faces(lines: Lines) -> tuple[Float[np.ndarray, " corners"], Int[np.ndarray, " faces"]]:
    values, counts = lines.numbers()
    if (counts == 0).any():
        raise lines.error(np.argmin(counts), "expected a face")
    sizes = values[starts(counts)]
    whole = (sizes >= 0) & (sizes < counts) & (sizes == np.floor(sizes))
    if not whole.all():
        cause = "expected a number of corners and then that many indices; is the file cut short?"
        raise lines.error(np.argmin(whole), cause)
    return values[spans(starts(counts) + 1, sizes.astype(np.int64))], sizes.astype(np.int64)


def _colours(table: np.ndarray, prefix: str) -> np.ndarray | None:
    return table[:, 6 if "N" in prefix else 3 :] if "C" in prefix else None


def _read_header(lines: Lines) -> tuple[str, int, int, int]:
    """The letters before OFF, the two counts, and how many lines they take."""
    if not lines:
        raise InputError("the file is empty")
    keyword = _KEYWORD.match(lines.texts[0])
    if keyword and ("4" in keyword[1] or "n" in keyword[1]):
        raise InputError(f"{keyword[0]} is not supported: vertices must have three coordinates")
    words = lines.texts[0][keyword.end() if keyword else 0 :].split()
    used = 1
    # The counts may share the keyword's line, or have a line each.
    while len(words) < 2 and used < len(lines):
        words += lines.texts[used].split()
        used += 1
    if len(words) == 2 and used < len(lines) and lines.texts[used].isdecimal():
        used += 1
    if not 2 <= len(words) <= 3 or not all(re.fullmatch(r"\d{1,30}", word) for word in words[:2]):
        if keyword:
            raise lines.error(used - 1, "expected the numbers of vertices, faces and edges")
        raise InputError("is not an OFF mesh: it does not start with OFF")
    return keyword[1].upper() if keyword else "", int(words[0]), int(words[1]), used


def _read_binary(data: bytes, offset: int, prefix: str) -> MeshArrays:
    """Geomview writes big-endian, with a list of colours after each face. Others do neither."""
    if len(data) < offset + 12:
        raise InputError("is cut short inside its header")
    floats = 3 + 3 * ("N" in prefix) + 4 * ("C" in prefix) + 2 * ("ST" in prefix)
    errors = []
    # In the wrong byte order the counts are nearly always the larger.
    for order in sorted("><", key=lambda order: sum(struct.unpack_from(order + "2I", data, offset))):
        vertex_count, face_count = struct.unpack_from(order + "2I", data, offset)
        vertex_fields = [Field(str(i), order + "f") for i in range(floats)]
        face_fields = [Field("corners", order + "i", order + "I"), Field("colour", order + "f", order + "I")]
        for fields in (face_fields, face_fields[:1]):
            try:
                columns, end = read_records(data, offset + 12, vertex_count, vertex_fields, "vertices")
                faces, end = read_records(data, end, face_count, fields, "faces")
                if data[end:].strip():
                    raise InputError("is cut short or damaged: its size does not fit its header")
                table = np.stack([column.values for column in columns.values()], axis=1)
                corners = faces["corners"]
                return checked(table[:, :3], corners.values, corners.sizes, colours=_colours(table, prefix))
            except InputError as error:
                errors.append(error)
    # A layout that fits the file's size knows the cause best.
    raise next((error for error in errors if "cut short" not in str(error)), errors[0])
