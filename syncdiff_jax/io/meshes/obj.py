"""Wavefront OBJ. Only `v` and `f` matter: seams, groups and materials never split a vertex."""

import io
import re

import numpy as np
from jaxtyping import Float

from syncdiff_jax.errors import InputError
from syncdiff_jax.io.frames import find_space
from syncdiff_jax.io.meshes.arrays import MeshArrays, checked
from syncdiff_jax.io.meshes.lines import Lines, joined, line_blocks
from syncdiff_jax.io.reading import decode

_TEXTURE_AND_NORMAL = re.compile(r"/\S*")
_STATEMENT = re.compile(rb"\s*(vn|v|f)(?:[\s\\]|\xc2?\xa0)", re.IGNORECASE)
_GAP = re.compile(rb"(?:\s|\xc2?\xa0)+")


def read_obj(data: bytes) -> MeshArrays:
    tables: list[np.ndarray] = []
    corners, sizes, count = [np.empty(0)], [np.empty(0, np.int64)], 0
    last_faces = None
    for lines in line_blocks(data):
        vertex_lines, face_lines = _statements(lines, "v"), _statements(lines, "f")
        if face_lines:
            positions = _TEXTURE_AND_NORMAL.sub("", "\n".join(face_lines.texts)).split("\n")
            indices, counts = Lines(positions, face_lines.places).numbers()
            # A negative index counts back from the vertices read so far.
            so_far = count + np.repeat(np.searchsorted(vertex_lines.places, face_lines.places), counts)
            corners.append(np.where((indices < 0) & (indices >= -so_far), indices + so_far + 1, indices))
            sizes.append(counts)
            last_faces = face_lines
        if vertex_lines:
            tables.append(vertex_lines.vertex_table())
            count += len(vertex_lines)
    if not count:
        raise InputError("is not an OBJ mesh: it has no `v` lines")
    if last_faces and sizes[-1][-1] < 3:
        raise last_faces.error(-1, "a face needs at least 3 corners; is the file cut short?")
    table = joined(tables)
    polygons = np.concatenate(corners), np.concatenate(sizes)
    del tables, corners
    return checked(
        table[:, :3], *polygons, first_index=1, colours=table[:, 3:], space=find_space(data[:4096])
    )


def replace_vertices(data: bytes, vertices: Float[np.ndarray, "n 3"]) -> bytes:
    """The file with new positions. Its normals would be stale, and are dropped; all else stays."""
    # The names of materials must keep their bytes, whatever the code page.
    content = decode(data).encode() if b"\0" in data else data.replace("\ufeff".encode(), b"")
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    lines, result, count = io.BytesIO(content), io.BytesIO(), 0
    for line in lines:
        statement = _STATEMENT.match(line)
        keyword = statement[1].lower() if statement else b""
        while keyword and line.partition(b"#")[0].rstrip().endswith(b"\\"):
            line = line.partition(b"#")[0].rstrip()[:-1] + b" " + next(lines, b"")
        if keyword == b"v":
            if count < len(vertices):
                rest = _GAP.split(line.partition(b"#")[0].strip())[4:]
                line = b" ".join([b"v %a %a %a" % tuple(vertices[count].tolist()), *rest]) + b"\n"
            count += 1
        elif keyword == b"f" and b"/" in line:
            line = (
                b" ".join(b"/".join(corner.split(b"/")[:2]).rstrip(b"/") for corner in line.split()) + b"\n"
            )
        if keyword != b"vn":
            result.write(line)
    if count != len(vertices):
        raise InputError(f"has {count:,} vertices, but {len(vertices):,} positions were given")
    return result.getvalue()


def _statements(lines: Lines, keyword: str) -> Lines:
    """What follows `keyword` on its lines, joined to the next line after a backslash."""
    openings = {
        letter + gap for letter in (keyword, keyword.upper()) for gap in ("", " ", "\t", "\xa0", "\\")
    }
    rows = [row for row, text in enumerate(lines.texts) if text[:2] in openings]
    texts, used, end = [], [], 0
    for row in rows:
        if row < end:
            continue
        text, end = lines.texts[row][1:], row + 1
        if not text:
            raise lines.error(row, f"nothing follows `{keyword}`; is the file cut short?")
        while lines.texts[end - 1][-1] == "\\" and end < len(lines):
            end += 1
        if end > row + 1:
            text = " ".join([*(line[:-1] for line in lines.texts[row : end - 1]), lines.texts[end - 1]])[1:]
        texts.append(text)
        used.append(row)
    return Lines(texts, lines.places[used])
