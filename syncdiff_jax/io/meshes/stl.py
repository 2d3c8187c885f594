"""STL, as text or binary. It has no vertex list."""

import re
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from syncdiff_jax.errors import InputError
from syncdiff_jax.io.frames import find_space
from syncdiff_jax.io.meshes.arrays import MeshArrays, checked
from syncdiff_jax.io.meshes.lines import Lines
from syncdiff_jax.io.reading import WINDOWS_NAN, decode, parse_words, text_blocks

_HEADER_BYTES = 84
_VERTEX = re.compile(r"vertex\s+(?:[-+.\d]\S*|nan\S*|inf)\s+(?:[-+.\d]|nan|inf)")
_LOOP = re.compile(r"\s+".join([r"vertex\s+(\S+)\s+(\S+)\s+(\S+)"] * 3) + r"\s+end")
_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])


def read_stl(data: bytes) -> MeshArrays:
    return replace(checked(_read_corners(data)), space=find_space(data[:80]), soup=True)


def _read_corners(data: bytes) -> Float[np.ndarray, "corners 3"]:
    # Binary files may start with "solid" too. Text in the count's place promises more than any file holds.
    count = int.from_bytes(data[80:_HEADER_BYTES], "little")
    room = (len(data) - _HEADER_BYTES) // _FACET.itemsize
    if not 0 < count <= room and _is_text(data):
        return _read_text(data)
    if room < 0 or count > room:
        raise InputError(f"is cut short or not an STL mesh: it has no room for its {count:,} triangles")
    # Streaming writers leave the count at zero.
    return np.frombuffer(data, _FACET, count or room, _HEADER_BYTES)["corners"].reshape(-1, 3)


def _is_text(data: bytes) -> bool:
    try:
        return bool(decode(data[:4096]))
    except InputError:
        return False


def _read_text(data: bytes) -> Float[np.ndarray, "corners 3"]:
    """Any white space may part the words, so that a whole file can be one line."""
    blocks, rest, ending = [], "", ""
    for text in text_blocks(data):
        text = WINDOWS_NAN.sub("nan", text).lower() if "#" in text else text.lower()
        if not ending and not re.match(r"(?:\s|#.*)*+(solid|facet)", text):
            raise InputError("is not an STL mesh: it does not start with `solid`")
        ending = (ending + text.rstrip())[-1000:]
        # A loop may go on in the next block.
        text = rest + text
        cut = text.rfind("outer")
        text, rest = (text[:cut], text[cut:]) if cut >= 0 else (text, "")
        blocks.append(_loops(text))
    if not re.search(r"end\s*solid", ending) or re.search(
        r"\svertex\s+[-+.\d]", re.split(r"end\s*solid", ending)[-1]
    ):
        raise InputError("is cut short: it does not end with `endsolid`")
    return np.concatenate([*blocks, _loops(rest)])


def _loops(text: str) -> Float[np.ndarray, "corners 3"]:
    if "#" in text:
        text = "\n".join(Lines.of(text).texts)
    loops = _LOOP.findall(text)
    if 3 * len(loops) != len(_VERTEX.findall(text)):
        raise InputError("has a facet without exactly three vertices of three coordinates")
    return parse_words([word for loop in loops for word in loop]).reshape(-1, 3)
