"""Wavefront OBJ. Only `v` and `f` matter: seams, groups and materials never split a vertex."""

import re

import numpy as np

from syncdiff_jax.errors import InputError
from syncdiff_jax.formats.lines import Lines
from syncdiff_jax.formats.reading import decode
from syncdiff_jax.mesh.polygons import build_mesh
from syncdiff_jax.mesh.types import Mesh

_TEXTURE_AND_NORMAL = re.compile(r"/\S*")


def read_obj(data: bytes) -> Mesh:
    lines = Lines.of(decode(data))
    vertex_lines, face_lines = _statements(lines, "v"), _statements(lines, "f")
    if not vertex_lines:
        raise InputError("is not an OBJ mesh: it has no `v` lines")
    vertices = vertex_lines.points()
    if not face_lines:
        return build_mesh(vertices)
    positions = _TEXTURE_AND_NORMAL.sub("", "\n".join(face_lines.texts)).split("\n")
    corners, sizes = Lines(positions, face_lines.places).numbers()
    if sizes[-1] < 3:
        raise face_lines.error(-1, "a face needs at least 3 corners; is the file cut short?")
    # A negative index counts back from the vertices read so far.
    vertices_so_far = np.repeat(np.searchsorted(vertex_lines.places, face_lines.places), sizes)
    relative = (corners < 0) & (corners >= -vertices_so_far)
    corners = np.where(relative, corners + vertices_so_far + 1, corners)
    return build_mesh(vertices, corners, sizes, first_index=1)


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
