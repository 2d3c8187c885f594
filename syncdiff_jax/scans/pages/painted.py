"""Meshes that show a map: each vertex is painted by its place on the target."""

import colorsys
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Float, Int
from PIL import Image, ImageDraw, ImageFont

from syncdiff_jax.evaluation.pictures.colours import GREY
from syncdiff_jax.evaluation.pictures.pose import Pose
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.save import text_rows
from syncdiff_jax.io.files import atomic_write, write_text

_CELLS, _CELL_PIXELS = 16, 64
_MATERIAL = "newmtl grid\nKa 0.2 0.2 0.2\nKd 1 1 1\nKs 0 0 0\nillum 1\nmap_Kd texture.png\n"
_MATERIAL += "newmtl absent\nKa 0.2 0.2 0.2\nKd {0:.2f} {0:.2f} {0:.2f}\nKs 0 0 0\nillum 1\n".format(
    GREY / 255
)
_FACES_AT_ONCE = 2**17


def save_textured(
    path: Path, mesh: Mesh, target: Pose, places: Float[np.ndarray, "n 3"], absent: Bool[np.ndarray, " n"]
) -> None:
    """An OBJ with the grid of `save_texture`, projected on the target's front. Absent faces are grey."""
    uv = np.clip((target.frame.place(places)[:, :2] + 1) / 2, 0, 1)
    with atomic_write(path) as stream:
        stream.writelines([b"mtllib texture.mtl\n", text_rows("v %r %r %r\n", mesh.vertices)])
        stream.write(text_rows("vt %.5f %.5f\n", uv))
        # A vertex is in six faces, so its text is made once and looked up.
        corners = np.array([b" %d/%d" % (number, number) for number in range(1, len(uv) + 1)])
        is_grey = absent[mesh.faces].sum(axis=1) >= 2
        for material, faces in ((b"grid", mesh.faces[~is_grey]), (b"absent", mesh.faces[is_grey])):
            stream.write(b"usemtl %s\n" % material if len(faces) else b"")
            for start in range(0, len(faces), _FACES_AT_ONCE):
                stream.write(_face_lines(corners, faces[start : start + _FACES_AT_ONCE]))


def _face_lines(corners: np.ndarray, faces: Int[np.ndarray, "f 3"]) -> bytes:
    lines = np.empty(len(faces), [("start", "S1"), ("corners", corners.dtype, 3), ("end", "S1")])
    lines["start"], lines["corners"], lines["end"] = b"f", corners[faces], b"\n"
    return lines.tobytes().replace(b"\0", b"")


def save_texture(folder: Path) -> None:
    """Writes `texture.mtl` and `texture.png`."""
    write_text(folder / "texture.mtl", _MATERIAL)
    with atomic_write(folder / "texture.png") as stream:
        _grid().save(stream, "png", compress_level=1)


def _grid() -> Image.Image:
    """A chequerboard with a name in each cell. Lettering shows a mirrored map at a glance."""
    picture = Image.new("RGB", (_CELLS * _CELL_PIXELS,) * 2)
    draw, font = ImageDraw.Draw(picture), ImageFont.load_default(0.42 * _CELL_PIXELS)
    for row, column in np.ndindex(_CELLS, _CELLS):
        rgb = colorsys.hls_to_rgb((column + row / 2) / _CELLS % 1, 0.86 if (row + column) % 2 else 0.62, 0.75)
        left, top = column * _CELL_PIXELS, row * _CELL_PIXELS
        draw.rectangle((left, top, left + _CELL_PIXELS, top + _CELL_PIXELS), tuple(int(255 * c) for c in rgb))
        middle = left + _CELL_PIXELS / 2, top + _CELL_PIXELS / 2
        draw.text(middle, f"{chr(ord('A') + column)}{row + 1}", "#1f2430", font, "mm")
    return picture
