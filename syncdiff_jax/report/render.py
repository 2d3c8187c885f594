"""A depth-buffer renderer in NumPy, so that pictures need no display and no graphics driver."""

import numpy as np
from jaxtyping import Float, Int, UInt8
from PIL import Image

from syncdiff_jax.mesh import Mesh
from syncdiff_jax.report.pose import Pose
from syncdiff_jax.report.shading import normal_tensors, point_radius

_SUPERSAMPLING = 2
_PIXELS_PER_BATCH = 4_000_000
_LIGHT = np.array([-0.36, 0.48, 0.8], np.float32)
_HIGHLIGHT = np.array([-0.19, 0.253, 0.949], np.float32)


class _DepthBuffer:
    """Keeps the nearest item at each pixel, as one integer: the depth above, the item's index below."""

    def __init__(self, width: int, height: int) -> None:
        self.width, self.height = width, height
        self._keys = np.full(width * height, -1, np.int64)

    def draw(
        self,
        columns: Int[np.ndarray, " p"],
        rows: Int[np.ndarray, " p"],
        depths: Float[np.ndarray, " p"],
        items: Int[np.ndarray, " p"],
    ) -> None:
        levels = ((np.clip(depths, -2, 2) + 2) * 2**28).astype(np.int64)
        np.maximum.at(self._keys, rows * self.width + columns, levels << 32 | items)

    def visible(self) -> tuple[Int[np.ndarray, " p"], Int[np.ndarray, " p"], Int[np.ndarray, " p"]]:
        """The column, row and item of each covered pixel."""
        pixels = np.flatnonzero(self._keys >= 0)
        return pixels % self.width, pixels // self.width, self._keys[pixels] & 0xFFFFFFFF


def render(posed: Pose, colours: UInt8[np.ndarray, "n 3"], width: int, height: int) -> Image.Image:
    """An orthographic, shaded view on white, as large as fits."""
    buffer = _DepthBuffer(width * _SUPERSAMPLING, height * _SUPERSAMPLING)
    size = np.array([buffer.width, buffer.height])
    radius = point_radius(posed) if posed.mesh.is_point_cloud else 0.0
    scale = 0.47 * np.min(size / (np.abs(posed.body[:, :2]).max(axis=0) + radius + 1e-9))
    # Pixel centres are at whole numbers.
    screen = posed.mesh.vertices[:, :2] * [scale, -scale] + (size - 1) / 2
    albedo = colours.astype(np.float32) / 255
    if posed.mesh.is_point_cloud:
        lit = _draw_points(buffer, screen, posed.mesh.vertices[:, 2], albedo, radius, float(scale))
    else:
        lit = _draw_faces(buffer, screen, posed.mesh, albedo)
    columns, rows, _ = buffer.visible()
    picture = np.full((buffer.height, buffer.width, 3), 255, np.uint8)
    picture[rows, columns] = 255 * np.clip(lit, 0, 1)
    return Image.fromarray(picture).reduce(_SUPERSAMPLING)


def _shade(albedo: Float[np.ndarray, "p 3"], normals: Float[np.ndarray, "p 3"]) -> Float[np.ndarray, "p 3"]:
    normals = normals / (np.linalg.norm(normals, axis=1, keepdims=True) + 1e-12)
    diffuse = 0.36 + 0.5 * np.maximum(normals @ _LIGHT, 0) + 0.2 * np.abs(normals[:, 2])
    gloss = 0.13 * np.maximum(normals @ _HIGHLIGHT, 0.1) ** 30
    return albedo * diffuse[:, None] + gloss[:, None]


def _draw_faces(
    buffer: _DepthBuffer, screen: Float[np.ndarray, "n 2"], mesh: Mesh, albedo: Float[np.ndarray, "n 3"]
) -> Float[np.ndarray, "p 3"]:
    """Fills the buffer, and returns the colours of its visible pixels."""
    corners = screen[mesh.faces]
    opposite = corners[:, [2, 0, 1]] - corners[:, [1, 2, 0]]
    twice_area = opposite[:, 0, 0] * opposite[:, 1, 1] - opposite[:, 0, 1] * opposite[:, 1, 0]
    facing = np.abs(twice_area) > 1e-9
    faces, corners, opposite = mesh.faces[facing], corners[facing], opposite[facing]
    # planes[f, k] · (column, row, 1) is the barycentric weight of corner k of face f.
    slopes = opposite[:, :, ::-1] * [-1, 1] / twice_area[facing, None, None]
    planes = np.dstack([slopes, 1 - np.einsum("fki,fki->fk", slopes, corners)])
    depth_planes = np.einsum("fk,fki->fi", mesh.vertices[faces, 2], planes)

    size = [buffer.width, buffer.height]
    low = np.clip(np.ceil(corners.min(axis=1)), 0, size).astype(np.int64)
    high = np.clip(np.floor(corners.max(axis=1)) + 1, 0, size).astype(np.int64)
    batches = np.cumsum((high - low).prod(axis=1)) // _PIXELS_PER_BATCH
    for batch in np.split(np.arange(len(faces)), np.flatnonzero(np.diff(batches)) + 1):
        owners, rows = _ranges(low[batch, 1], high[batch, 1])
        items = batch[owners]
        spans, columns = _ranges(*_row_spans(planes[items], rows, low[items, 0], high[items, 0]))
        along, down, offset = depth_planes[items].T
        buffer.draw(
            columns, rows[spans], along[spans] * columns + (down * rows + offset)[spans], items[spans]
        )

    normals = Mesh(mesh.vertices, faces).face_normals()
    normals *= np.sign(normals[:, 2:]) / np.linalg.norm(normals, axis=1, keepdims=True)
    corner_normals = np.einsum("fkij,fj->fki", normal_tensors(mesh).astype(np.float32)[faces], normals)
    values = np.dstack([albedo[faces], corner_normals])
    # Measured from each face's own box, single precision is enough for the work on the pixels.
    planes[:, :, 2] += np.einsum("fki,fi->fk", slopes, low)
    value_planes = (planes.transpose(0, 2, 1) @ values).astype(np.float32)
    columns, rows, items = buffer.visible()
    local = np.stack([columns - low[items, 0], rows - low[items, 1], np.ones_like(rows)], 1, dtype=np.float32)
    pixels = np.einsum("pi,pic->pc", local, value_planes[items])
    return _shade(pixels[:, :3], pixels[:, 3:])


def _row_spans(
    planes: Float[np.ndarray, "r 3 3"],
    rows: Int[np.ndarray, " r"],
    low: Int[np.ndarray, " r"],
    high: Int[np.ndarray, " r"],
) -> tuple[Int[np.ndarray, " r"], Int[np.ndarray, " r"]]:
    """The columns, from `low` up to `high`, in which none of a row's three weights is negative."""
    slopes = planes[:, :, 0]
    # The margin leaves no crack between neighbouring faces.
    offsets = planes[:, :, 1] * rows[:, None] + planes[:, :, 2] + 1e-7
    zeros = -offsets / np.where(slopes == 0, 1, slopes)
    first = np.ceil(np.where(slopes > 0, zeros, -np.inf).max(axis=1))
    end = np.floor(np.where(slopes < 0, zeros, np.inf).min(axis=1)) + 1
    return np.clip(first, low, high).astype(np.int64), np.clip(end, low, high).astype(np.int64)


def _ranges(
    starts: Int[np.ndarray, " r"], ends: Int[np.ndarray, " r"]
) -> tuple[Int[np.ndarray, " p"], Int[np.ndarray, " p"]]:
    """The members of all the half-open ranges in a row: which range each is from, and its value."""
    lengths = np.maximum(ends - starts, 0)
    owners = np.repeat(np.arange(len(starts)), lengths)
    return owners, np.arange(len(owners)) + (starts + lengths - np.cumsum(lengths))[owners]


def _draw_points(
    buffer: _DepthBuffer,
    screen: Float[np.ndarray, "n 2"],
    depths: Float[np.ndarray, " n"],
    albedo: Float[np.ndarray, "n 3"],
    radius: float,
    scale: float,
) -> Float[np.ndarray, "p 3"]:
    """Fills the buffer with a ball for each point, and returns the colours of its visible pixels."""
    reach = max(radius * scale, 1.0)
    steps = np.arange(-int(reach), int(reach) + 1)
    stamp = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    stamp = stamp[np.linalg.norm(stamp, axis=1) <= reach]
    bulge = radius * np.sqrt(np.maximum(1 - np.square(stamp / reach).sum(axis=1), 0))
    centres = np.round(screen).astype(np.int64)
    inside = np.flatnonzero(
        ((centres >= reach) & (centres < [buffer.width - reach, buffer.height - reach])).all(1)
    )
    for batch in np.array_split(inside, len(inside) * len(stamp) // _PIXELS_PER_BATCH + 1):
        columns, rows = (centres[batch, None] + stamp).reshape(-1, 2).T
        buffer.draw(columns, rows, (depths[batch, None] + bulge).ravel(), np.repeat(batch, len(stamp)))

    columns, rows, items = buffer.visible()
    x, y = (columns - centres[items, 0]) / reach, (centres[items, 1] - rows) / reach
    return _shade(albedo[items], np.stack([x, y, np.sqrt(np.maximum(1 - x**2 - y**2, 0))], axis=1))
