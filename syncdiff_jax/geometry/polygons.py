"""Cutting polygons into triangles."""

import numpy as np
from jaxtyping import Float, Int

from syncdiff_jax.errors import InputError
from syncdiff_jax.io.meshes.lines import spans, starts

# At worst, clipping ears takes time with the square of the corners.
MAX_CONCAVE_CORNERS = 2000


# NaN or huge coordinates spoil the products, and any triangulation will do for them.
@np.errstate(all="ignore")
def triangulate(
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
    if len(folded) and size > MAX_CONCAVE_CORNERS:
        raise InputError(
            f"has a concave polygon with {size:,} corners, more than the limit of {MAX_CONCAVE_CORNERS:,}; "
            "export it as triangles"
        )
    for row in folded:
        axis = np.argmax(np.abs(normals[row]))
        x, y = spokes[row, :, (axis + 1) % 3], spokes[row, :, (axis + 2) % 3]
        triangles[row] = polygons[row][_clip_ears(x + 1j * y * np.sign(normals[row, axis]))]
    return triangles


def _clip_ears(outline: np.ndarray) -> Int[np.ndarray, "triangles 3"]:
    """Triangulates an anticlockwise polygon whose corners are complex numbers."""
    remaining = list(range(len(outline)))
    triangles = []
    is_left, order = np.ones(len(outline), bool), np.argsort(outline.real)
    across, margin = outline.real[order], 1e-6 * np.ptp(outline.real)
    at = failures = 0
    while len(remaining) > 3 and failures < len(remaining):
        at %= len(remaining)
        ear = [remaining[at - 1], remaining[at], remaining[(at + 1) % len(remaining)]]
        tips = outline[ear]
        sides = tips[[1, 2, 0]] - tips
        is_ear = (sides[0].conjugate() * sides[1]).imag > 1e-9 * abs(sides[0] * sides[1])
        if is_ear:
            first, last = np.searchsorted(across, [tips.real.min() - margin, tips.real.max() + margin])
            offsets = outline[order[first:last][is_left[order[first:last]]], None] - tips
            inside = ((sides.conjugate() * offsets).imag >= -1e-9 * abs(sides * offsets)).all(axis=1)
            is_ear = not (inside & (offsets != 0).all(axis=1)).any()
        if is_ear:
            triangles.append(ear)
            is_left[remaining.pop(at)] = False
        failures = 0 if is_ear else failures + 1
        at += 1
    # More than a triangle remains only if the outline crosses itself.
    triangles += [[remaining[0], *remaining[i : i + 2]] for i in range(1, len(remaining) - 1)]
    return np.array(triangles)
