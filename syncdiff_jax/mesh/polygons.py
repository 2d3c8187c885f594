"""Checking vertices and polygons, and cutting the polygons into triangles."""

import numpy as np
from jaxtyping import Float, Int, Real

from syncdiff_jax.errors import InputError
from syncdiff_jax.formats.lines import spans, starts
from syncdiff_jax.mesh.types import Mesh


def build_mesh(
    vertices: Real[np.ndarray, "n 3"],
    corners: Real[np.ndarray, "..."] | None = None,
    sizes: Int[np.ndarray, " polygons"] | None = None,
    *,
    first_index: int = 0,
) -> Mesh:
    """A checked mesh. `corners` has a polygon in each row or, with `sizes`, polygons end to end."""
    if len(vertices) == 0:
        raise InputError("has no vertices")
    finite = np.isfinite(vertices).all(axis=1)
    if not finite.all():
        raise InputError(f"vertex {np.argmin(finite) + first_index} has a NaN or infinite coordinate")
    vertices = np.ascontiguousarray(vertices, dtype=np.float64)
    if corners is None or corners.size == 0:
        return Mesh(vertices, np.empty((0, 3), np.int64))
    if sizes is None:
        sizes = np.full(len(corners), corners.shape[1])
    corners = corners.ravel()
    last_index = len(vertices) - 1 + first_index
    valid = (corners >= first_index) & (corners <= last_index)
    if corners.dtype.kind == "f":
        valid &= np.isfinite(corners) & (corners == np.floor(np.where(valid, corners, 0)))
    if not valid.all():
        place = np.argmin(valid)
        face = np.searchsorted(np.cumsum(sizes), place, side="right") + first_index
        raise InputError(
            f"face {face} has the vertex index {corners[place]:.10g}, "
            f"which is out of range: indices are whole numbers from {first_index} to {last_index}"
        )
    # Coordinates near the largest float overflow in products, and any triangulation will do for them.
    with np.errstate(all="ignore"):
        return Mesh(vertices, _triangulate(vertices, corners.astype(np.int64) - first_index, sizes))


def strip_triangles(strips: Real[np.ndarray, " corners"]) -> Real[np.ndarray, "f 3"]:
    """The triangles of strips that are separated by -1."""
    place = np.arange(len(strips))
    strip_start = np.maximum.accumulate(np.where(strips == -1, place + 1, 0))
    triangles = np.stack([strips[:-2], strips[1:-1], strips[2:]], axis=1)
    odd = (place - strip_start)[:-2] % 2 == 1
    triangles[odd] = triangles[odd][:, [1, 0, 2]]
    # A repeated index only turns a strip round or joins two of them.
    return triangles[((triangles != -1) & (triangles != np.roll(triangles, 1, axis=1))).all(axis=1)]


def _triangulate(
    vertices: Float[np.ndarray, "n 3"], corners: Int[np.ndarray, " c"], sizes: Int[np.ndarray, " p"]
) -> Int[np.ndarray, "f 3"]:
    if (sizes == 3).all():
        return corners.reshape(-1, 3)
    triangle_counts = np.maximum(sizes - 2, 0)
    first_corner, first_triangle = starts(sizes), starts(triangle_counts)
    faces = np.empty((triangle_counts.sum(), 3), np.int64)
    for size in np.unique(sizes[sizes >= 3]):
        chosen = sizes == size
        polygons = corners[first_corner[chosen, None] + np.arange(size)]
        rows = spans(first_triangle[chosen], triangle_counts[chosen])
        faces[rows] = _split_alike(vertices, polygons).reshape(-1, 3)
    return faces


def _split_alike(
    vertices: Float[np.ndarray, "n 3"], polygons: Int[np.ndarray, "p size"]
) -> Int[np.ndarray, "p triangles 3"]:
    """A fan from the first corner wherever none of its triangles is flat or turned over."""
    size = polygons.shape[1]
    fan = np.stack([np.zeros(size - 2, int), np.arange(1, size - 1), np.arange(2, size)], axis=1)
    triangles = polygons[:, fan]
    if size == 3:
        return triangles
    spokes = vertices[polygons] - vertices[polygons[:, :1]]
    fan_normals = np.cross(spokes[:, 1:-1], spokes[:, 2:])
    normals = fan_normals.sum(axis=1)
    shares = np.einsum("ptd,pd->pt", fan_normals, normals) / (normals**2).sum(axis=1, keepdims=True)
    folded = np.flatnonzero((shares < 1e-9).any(axis=1))
    if size == 4:
        triangles[folded] = polygons[folded][:, (fan + 1) % 4]
        return triangles
    for row in folded:
        axis = np.argmax(np.abs(normals[row]))
        x, y = spokes[row, :, (axis + 1) % 3], spokes[row, :, (axis + 2) % 3]
        triangles[row] = polygons[row][_clip_ears(x + 1j * y * np.sign(normals[row, axis]))]
    return triangles


def _clip_ears(outline: np.ndarray) -> Int[np.ndarray, "triangles 3"]:
    """Triangulates an anticlockwise polygon whose corners are complex numbers."""
    remaining = list(range(len(outline)))
    triangles = []
    at = failures = 0
    while len(remaining) > 3 and failures < len(remaining):
        at %= len(remaining)
        ear = [remaining[at - 1], remaining[at], remaining[(at + 1) % len(remaining)]]
        tips = outline[ear]
        sides = tips[[1, 2, 0]] - tips
        is_ear = (sides[0].conjugate() * sides[1]).imag > 1e-9 * abs(sides[0] * sides[1])
        if is_ear:
            offsets = outline[remaining, None] - tips
            inside = ((sides.conjugate() * offsets).imag >= -1e-9 * abs(sides * offsets)).all(axis=1)
            is_ear = not (inside & (offsets != 0).all(axis=1)).any()
        if is_ear:
            triangles.append(ear)
            del remaining[at]
        failures = 0 if is_ear else failures + 1
        at += 1
    # More than a triangle remains only if the outline crosses itself.
    triangles += [[remaining[0], *remaining[i : i + 2]] for i in range(1, len(remaining) - 1)]
    return np.array(triangles)
