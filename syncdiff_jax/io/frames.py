"""The frames and units of medical images, in which Slicer's landmarks and some meshes say that they are."""

import re
from collections.abc import Sequence
from unicodedata import normalize

import numpy as np
from jaxtyping import Float

# `LPS` and `RAS` differ by the signs of x and y. FreeSurfer's `tkrRAS(x,y,z)` has its origin there in RAS.
# Nine more numbers give its rotation into RAS, row by row, if it has one.
Space = str

_DECIMAL = r"-?\d{1,15}\.\d{1,9}"
SPACE = re.compile(rf"LPS|RAS|tkrRAS\({_DECIMAL}(?:(?:,{_DECIMAL}){{11}}|(?:,{_DECIMAL}){{2}})\)")
# FreeSurfer's own frame takes every volume's axes to run left, inferior and anterior.
_LIA = np.array([[-1, 0, 0], [0, 0, -1], [0, 1, 0]])
_MILLIMETRES = {
    r"nm|nanomet(er|re)s?": 1e-6,
    r"[uμ]m|microns?|micromet(er|re)s?": 1e-3,
    r"cm|centimet(er|re)s?": 10.0,
    r"m|met(er|re)s?": 1000.0,
}


def millimetres(unit: str) -> float:
    """The unit's length. One that is not known is taken for a millimetre."""
    unit = normalize("NFKC", unit).strip().lower()
    return next((length for spellings, length in _MILLIMETRES.items() if re.fullmatch(spellings, unit)), 1.0)


def find_space(header: str | bytes) -> Space | None:
    """The frame that 3D Slicer's tag names, if the header has one."""
    text = header if isinstance(header, str) else header.replace(b"\0", b"").decode("latin-1")
    tag = re.search(f"SPACE=({SPACE.pattern})", text)
    return tag[1] if tag else None


def surface_space(geometry: Sequence[float]) -> Space:
    """For a FreeSurfer surface whose volume has this `xras`, `yras`, `zras` and `cras`."""
    *axes, centre = np.reshape(geometry, (4, 3))
    rotation = np.transpose(axes) @ _LIA
    # Tools that know only `cras` leave the axes at zero.
    is_rotation = np.allclose(rotation @ rotation.T, np.eye(3), atol=1e-2)
    numbers = [*centre, *(rotation.flat if is_rotation and not np.allclose(rotation, np.eye(3)) else ())]
    space = f"tkrRAS({','.join(f'{number:.6f}' for number in numbers)})"
    return space if SPACE.fullmatch(space) else "RAS"


def axes_of(space: Space | None) -> Space:
    """The frame that Slicer knows in its place. It takes a mesh without a tag for LPS."""
    return "LPS" if space in (None, "LPS") else "RAS"


def converted(points: Float[np.ndarray, "p 3"], start: Space, end: Space) -> Float[np.ndarray, "p 3"]:
    if start == end:
        return points
    (first, origin), (second, new_origin) = _into_ras(start), _into_ras(end)
    return (points @ first.T + origin - new_origin) @ np.linalg.pinv(second).T


def _into_ras(space: Space) -> tuple[Float[np.ndarray, "3 3"], Float[np.ndarray, " 3"]]:
    if space == "LPS":
        return np.diag([-1.0, -1.0, 1.0]), np.zeros(3)
    numbers = np.array(re.findall(_DECIMAL, space) or [0, 0, 0], float)
    return numbers[3:].reshape(3, 3) if len(numbers) > 3 else np.eye(3), numbers[:3]
