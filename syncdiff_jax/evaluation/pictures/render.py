"""A depth-buffer renderer in NumPy, so that pictures need no display and no graphics driver."""

from functools import reduce

import numpy as np
from jaxtyping import Float, Int, UInt8
from PIL import Image

from syncdiff_jax.evaluation.pictures.pose import Pose
from syncdiff_jax.geometry.mesh import Mesh

# Neighbouring pixels whose depths differ by more than this are on an outline.
_STEP = 0.03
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
        pixels = self.covered()
        rows = pixels // self.width
        return pixels - rows * self.width, rows, self._keys[pixels] & 0xFFFFFFFF

    def covered(self) -> Int[np.ndarray, " p"]:
        return np.flatnonzero(self._keys >= 0)

    def outline(self) -> Int[np.ndarray, " p"]:
        """The pixels on either side of a step in depth, but for those of the first and last rows."""
        levels, beside = (self._keys >> 32).astype(np.int32), np.zeros(len(self._keys), bool)
        for stride in (1, self.width):
            steps = np.abs(levels[stride:] - levels[:-stride]) > int(_STEP * 2**28)
            beside[stride:] |= steps
            beside[:-stride] |= steps
        return np.flatnonzero(beside[self.width : -self.width]) + self.width


def render(posed: Pose, colours: UInt8[np.ndarray, "n 3"], width: int, height: int) -> Image.Image:
    """An orthographic, shaded view on white, as large as fits."""
    buffer = _DepthBuffer(width, height)
    size = np.array([buffer.width, buffer.height])
    radius = point_radius(posed)
    scale = 0.47 * np.min(size / (np.abs(posed.body[:, :2]).max(axis=0) + radius + 1e-9))
    # Pixel centres are at whole numbers.
    screen = posed.mesh.vertices[:, :2] * [scale, -scale] + (size - 1) / 2
    albedo = colours.astype(np.float32) / 255
    if posed.mesh.is_point_cloud:
        lit = _draw_points(buffer, screen, posed.mesh.vertices[:, 2], albedo, radius, float(scale))
    else:
        lit = _draw_faces(buffer, screen, posed.mesh, albedo)
    picture = np.full((height * width, 3), 255, np.uint8)
    picture[buffer.covered()] = 255 * np.clip(lit, 0, 1)
    # Blurring the outlines hides their steps for a quarter of the cost of supersampling.
    outline = buffer.outline()
    neighbours = picture[outline + np.array([0, 0, -1, 1, -width, width])[:, None]]
    picture[outline] = neighbours.sum(axis=0) // len(neighbours)
    return Image.fromarray(picture.reshape(height, width, 3))


def _normal_tensors(mesh: Mesh) -> Float[np.ndarray, "n 3 3"]:
    """The mean of n nᵀ over the unit normals n of the faces around each vertex.

    Times a face's normal, it gives a smooth normal for that face's corner. Unlike a mean of the normals it
    does not depend on the winding, and it keeps sharp edges sharp.
    """
    normals = mesh.face_normals()
    normals = normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
    corners, count = mesh.faces.ravel(), len(mesh.vertices)
    tensors = np.empty((count, 3, 3))
    for i, j in zip(*np.triu_indices(3), strict=True):
        products = np.repeat(normals[:, i] * normals[:, j], 3)
        tensors[:, i, j] = tensors[:, j, i] = np.bincount(corners, products, count)
    return tensors / np.maximum(np.bincount(corners, minlength=count), 1)[:, None, None]


def point_radius(posed: Pose) -> float:
    """The radius of balls that nearly close the gaps in a point cloud; 0 for a mesh."""
    if not posed.mesh.is_point_cloud:
        return 0.0
    from scipy.spatial import KDTree

    sample = posed.body[:: max(1, len(posed.body) // 500)]
    distances, _ = KDTree(posed.body, balanced_tree=False).query(sample, k=[min(7, len(posed.body))])
    return float(np.clip(0.7 * np.median(distances), 0.003, 0.04))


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

    # Only the corners of the faces in sight are shaded, and the pixels interpolate them.
    columns, rows, items = buffer.visible()
    seen = np.bincount(items, minlength=len(faces)) > 0
    faces, planes, items = faces[seen], planes[seen], (np.cumsum(seen) - 1)[items]
    normals = Mesh(mesh.vertices, faces).face_normals()
    normals *= np.sign(normals[:, 2:]) / np.linalg.norm(normals, axis=1, keepdims=True)
    corner_normals = np.einsum("fkij,fj->fki", _normal_tensors(mesh)[faces], normals)
    lit = _shade(albedo[faces.ravel()], corner_normals.reshape(-1, 3)).reshape(-1, 3, 3)
    channels = (planes.transpose(0, 2, 1) @ lit).T
    return np.array(
        [along[items] * columns + down[items] * rows + at[items] for along, down, at in channels]
    ).T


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
    first = np.ceil(reduce(np.maximum, np.where(slopes > 0, zeros, -np.inf).T))
    end = np.floor(reduce(np.minimum, np.where(slopes < 0, zeros, np.inf).T)) + 1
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
