"""What every mesh reader returns: checked vertices and polygons, with the file's colours and frame."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Int, Real, UInt8

from syncdiff_jax.errors import InputError
from syncdiff_jax.io.frames import Space

# Scanners leave a few NaN vertices. Beyond this share, the file is damaged or was misread.
MAX_NON_FINITE_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class MeshArrays:
    """A mesh as its file has it.

    Attributes:
        corners: the 0-based corners of all polygons, end to end. `sizes` says how many each has.
        soup: whether the file has no vertex list, so that `vertices` holds each triangle's own corners.
        is_cap: the triangles that close a segmentation where it leaves its volume.
    """

    vertices: Real[np.ndarray, "n 3"]
    corners: Int[np.ndarray, " corners"]
    sizes: Int[np.ndarray, " polygons"]
    colours: UInt8[np.ndarray, "n 3"] | None = None
    space: Space | None = None
    soup: bool = False
    is_cap: Bool[np.ndarray, " polygons"] | None = None


def checked(
    vertices: Real[np.ndarray, "n 3"],
    corners: Real[np.ndarray, "..."] | None = None,
    sizes: Int[np.ndarray, " polygons"] | None = None,
    *,
    first_index: int = 0,
    colours: Real[np.ndarray, "n channels"] | None = None,
    space: Space | None = None,
) -> MeshArrays:
    """`corners` has a polygon in each row or, with `sizes`, polygons end to end."""
    if len(vertices) == 0:
        raise InputError("has no vertices")
    non_finite = np.count_nonzero(~np.isfinite(vertices).all(axis=1))
    if non_finite > MAX_NON_FINITE_SHARE * len(vertices):
        raise InputError(
            f"{non_finite:,} of its {len(vertices):,} vertices have a NaN or infinite coordinate"
        )
    if corners is None or corners.size == 0:
        corners = sizes = np.empty(0, np.int64)
    if sizes is None:
        sizes = np.broadcast_to(corners.shape[1], len(corners))
    corners = zero_based(corners.ravel(), sizes, len(vertices), first_index)
    return MeshArrays(vertices, corners, sizes, _as_bytes(colours), space)


def zero_based(
    corners: Real[np.ndarray, " corners"], sizes: Int[np.ndarray, " polygons"], count: int, first: int = 0
) -> Int[np.ndarray, " corners"]:
    """Indices of `count` vertices that are numbered from `first`, or an error that names the face."""
    last = count - 1 + first
    valid = (corners >= first) & (corners <= last)
    if corners.dtype.kind == "f":
        with np.errstate(invalid="ignore"):
            valid &= corners == np.floor(corners)
    if not valid.all():
        place = np.argmin(valid)
        face = np.searchsorted(np.cumsum(sizes), place, side="right") + first
        raise InputError(
            f"face {face} has the vertex index {corners[place]:.10g}, "
            f"which is out of range: indices are whole numbers from {first} to {last}"
        )
    indices = corners.astype(np.int64)
    indices -= first
    return indices


def strip_triangles(
    corners: Real[np.ndarray, " corners"], sizes: Int[np.ndarray, " strips"]
) -> Real[np.ndarray, "f 3"]:
    """The triangles of strips that lie end to end. An index of -1 also starts a new strip."""
    strips = np.insert(corners.astype(np.result_type(corners, np.int64)), np.cumsum(sizes), -1)
    place = np.arange(len(strips))
    strip_start = np.maximum.accumulate(np.where(strips == -1, place + 1, 0))
    triangles = np.stack([strips[:-2], strips[1:-1], strips[2:]], axis=1)
    odd = (place - strip_start)[:-2] % 2 == 1
    triangles[odd] = triangles[odd][:, [1, 0, 2]]
    # A repeated index only turns a strip round or joins two of them.
    return triangles[((triangles != -1) & (triangles != np.roll(triangles, 1, axis=1))).all(axis=1)]


def _as_bytes(colours: Real[np.ndarray, "n channels"] | None) -> UInt8[np.ndarray, "n 3"] | None:
    """Colours from 0 to 1, to 255 or to 65,535. Anything else is not a colour, and is no reason to refuse."""
    if colours is None or colours.shape[1] < 3:
        return None
    colours = colours[:, :3]
    low, high = float(colours.min()), float(colours.max())
    if not (low >= 0 and high <= 65535):
        return None
    full = 1 if colours.dtype.kind == "f" and high < 2 else 255 if high <= 255 else 65535
    return np.rint(np.minimum(colours * (255 / full), 255)).astype(np.uint8)
