"""The frames of medical images, in which Slicer's landmarks and some meshes say that they are."""

import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

# `LPS` and `RAS` differ by the signs of x and y. FreeSurfer's `tkrRAS(x,y,z)` has its origin there in RAS.
Space = str

_DECIMAL = r"-?\d{1,15}\.\d{1,9}"
SPACE = re.compile(rf"LPS|RAS|tkrRAS\(({_DECIMAL}),({_DECIMAL}),({_DECIMAL})\)")


def find_space(header: str | bytes) -> Space | None:
    """The frame that 3D Slicer's tag names, if the header has one."""
    text = header if isinstance(header, str) else header.replace(b"\0", b"").decode("latin-1")
    tag = re.search(f"SPACE=({SPACE.pattern})", text)
    return tag[1] if tag else None


def surface_space(centre: Sequence[float]) -> Space:
    return "tkrRAS({:.6f},{:.6f},{:.6f})".format(*centre)


def axes_of(space: Space | None) -> Space:
    """The frame that Slicer knows with the same axes. It takes a mesh without a tag for LPS."""
    return "LPS" if space in (None, "LPS") else "RAS"


def converted(points: Float[np.ndarray, "p 3"], start: Space, end: Space) -> Float[np.ndarray, "p 3"]:
    signs = [1, 1, 1] if axes_of(start) == axes_of(end) else [-1, -1, 1]
    return points if start == end else (points + _origin(start)) * signs - _origin(end)


def _origin(space: Space) -> Float[np.ndarray, " 3"]:
    found = SPACE.fullmatch(space)
    return np.array(found.groups("0") if found else (0, 0, 0), float)
