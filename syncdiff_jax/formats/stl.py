"""STL, as text or binary. It has no vertex list."""

import re
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from syncdiff_jax.errors import InputError
from syncdiff_jax.formats.arrays import MeshArrays, checked, find_space
from syncdiff_jax.formats.lines import Lines
from syncdiff_jax.formats.reading import decode

_HEADER_BYTES = 84
_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])


def read_stl(data: bytes) -> MeshArrays:
    return replace(checked(_read_corners(data)), space=find_space(data[:80]), soup=True)


def _read_corners(data: bytes) -> Float[np.ndarray, "corners 3"]:
    # Binary files may start with "solid" too. Text in the count's place promises more than any file holds.
    count = int.from_bytes(data[80:_HEADER_BYTES], "little")
    room = (len(data) - _HEADER_BYTES) // _FACET.itemsize
    try:
        text = None if 0 < count == room else decode(data)
    except InputError:
        text = None
    if text is not None and (room < 0 or not 0 < count <= room):
        return _read_text(text)
    if room < 0 or count > room:
        raise InputError(f"is cut short or not an STL mesh: it has no room for its {count:,} triangles")
    # Streaming writers leave the count at zero.
    return np.frombuffer(data, _FACET, count or room, _HEADER_BYTES)["corners"].reshape(-1, 3)


def _read_text(text: str) -> Float[np.ndarray, "corners 3"]:
    lines = Lines.of(text.lower())
    if not lines or not lines.texts[0].startswith(("solid", "facet")):
        raise InputError("is not an STL mesh: it does not start with `solid`")
    if not any(re.match(r"end\s*solid", line) for line in lines.texts[-3:]):
        raise InputError("is cut short: it does not end with `endsolid`")
    rows = [row for row, line in enumerate(lines.texts) if line.startswith("vertex")]
    if len(rows) % 3 or (np.diff(np.reshape(rows, (-1, 3))) != 1).any():
        raise InputError("has a facet without exactly three vertices")
    return Lines([lines.texts[row][len("vertex") :] or "," for row in rows], lines.places[rows]).points()
