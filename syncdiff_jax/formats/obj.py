"""Wavefront OBJ. Only `v` and `f` matter: seams, groups and materials never split a vertex."""

import codecs
import re

import numpy as np
from jaxtyping import Float

from syncdiff_jax.errors import InputError
from syncdiff_jax.formats.arrays import MeshArrays, checked, find_space
from syncdiff_jax.formats.lines import Lines
from syncdiff_jax.formats.reading import decode

_TEXTURE_AND_NORMAL = re.compile(r"/\S*")
_VERTEX, _NORMAL, _FACE = (re.compile(rb"\s*%s(?:\s|\xc2?\xa0)" % word, re.I) for word in (b"v", b"vn", b"f"))
_NORMAL_INDEX = re.compile(rb"(?:(/-?\d+)|/)/-?\d*")
_CONTINUED = re.compile(rb"(?<![^\n])((?:[ \t]*[vVfF][ \t]|[ \t\d-])[^#\n]*)\\[ \t]*\n")


def read_obj(data: bytes) -> MeshArrays:
    text = decode(data)
    lines, space = Lines.of(text), find_space(text[:4096])
    vertex_lines, face_lines = _statements(lines, "v"), _statements(lines, "f")
    if not vertex_lines:
        raise InputError("is not an OBJ mesh: it has no `v` lines")
    table = vertex_lines.vertex_table()
    vertices, colours = table[:, :3], table[:, 3:]
    if not face_lines:
        return checked(vertices, colours=colours, space=space)
    positions = _TEXTURE_AND_NORMAL.sub("", "\n".join(face_lines.texts)).split("\n")
    corners, sizes = Lines(positions, face_lines.places).numbers()
    if sizes[-1] < 3:
        raise face_lines.error(-1, "a face needs at least 3 corners; is the file cut short?")
    # A negative index counts back from the vertices read so far.
    vertices_so_far = np.repeat(np.searchsorted(vertex_lines.places, face_lines.places), sizes)
    relative = (corners < 0) & (corners >= -vertices_so_far)
    corners = np.where(relative, corners + vertices_so_far + 1, corners)
    return checked(vertices, corners, sizes, first_index=1, colours=colours, space=space)


def replace_vertices(data: bytes, vertices: Float[np.ndarray, "n 3"]) -> bytes:
    """The file with new positions. Its normals would be stale, and are dropped; all else stays."""
    # The names of materials must keep their bytes, whatever the code page.
    content = decode(data).encode() if b"\0" in data else data.removeprefix(codecs.BOM_UTF8)
    lines = _CONTINUED.sub(rb"\1 ", content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")).split(b"\n")
    rows = [row for row, line in enumerate(lines) if _VERTEX.match(line)]
    if len(rows) != len(vertices):
        raise InputError(f"has {len(rows):,} vertices, but {len(vertices):,} positions were given")
    for row, point in zip(rows, vertices, strict=True):
        rest = lines[row].partition(b"#")[0].split()[4:]
        lines[row] = b" ".join([b"v %a %a %a" % tuple(point.tolist()), *rest])
    kept = (line for line in lines if not _NORMAL.match(line))
    return b"\n".join(_without_normals(line) if _FACE.match(line) else line for line in kept)


def _without_normals(face: bytes) -> bytes:
    return _NORMAL_INDEX.sub(rb"\1", face) if b"/" in face else face


def _statements(lines: Lines, keyword: str) -> Lines:
    """What follows `keyword` on its lines, joined to the next line after a backslash."""
    openings = {
        letter + gap for letter in (keyword, keyword.upper()) for gap in ("", " ", "\t", "\xa0", "\\")
    }
    rows = [row for row, text in enumerate(lines.texts) if text[:2] in openings]
    texts = []
    for row in rows:
        text = lines.texts[row][1:]
        if not text:
            raise lines.error(row, f"nothing follows `{keyword}`; is the file cut short?")
        following = row + 1
        while text.endswith("\\") and following < len(lines):
            text = f"{text[:-1]} {lines.texts[following]}"
            following += 1
        texts.append(text)
    return Lines(texts, lines.places[rows])
