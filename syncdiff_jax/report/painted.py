"""Meshes that show a map: the target painted by position, and the source painted through the map."""

import colorsys
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int
from PIL import Image, ImageDraw, ImageFont

from syncdiff_jax.files import atomic_write, write_text
from syncdiff_jax.mesh import Mesh, save_mesh
from syncdiff_jax.mesh.save import text_rows
from syncdiff_jax.report.checks import check_map
from syncdiff_jax.report.colours import position_colours
from syncdiff_jax.report.pose import pose

_CELLS, _CELL_PIXELS = 16, 64
_MATERIAL = "newmtl grid\nKa 0.2 0.2 0.2\nKd 1 1 1\nKs 0 0 0\nillum 1\nmap_Kd texture.png\n"


def save_colour_transfer(
    folder: Path, source: Mesh, target: Mesh, source_to_target: Int[np.ndarray, " _"]
) -> None:
    """Writes `source_coloured.ply` and `target_coloured.ply`."""
    check_map("source_to_target", source_to_target, source, target)
    colours = position_colours(pose(target))
    save_mesh(folder / "target_coloured.ply", target, colours)
    save_mesh(folder / "source_coloured.ply", source, colours[source_to_target])


def save_texture_transfer(
    folder: Path, source: Mesh, target: Mesh, source_to_target: Int[np.ndarray, " _"]
) -> None:
    """Writes `source_textured.obj` and `target_textured.obj`, with a grid projected on the target's front."""
    check_map("source_to_target", source_to_target, source, target)
    uv = np.clip((pose(target).mesh.vertices[:, :2] + 1) / 2, 0, 1)
    _save_textured(folder / "target_textured.obj", target, uv)
    _save_textured(folder / "source_textured.obj", source, uv[source_to_target])
    write_text(folder / "texture.mtl", _MATERIAL)
    with atomic_write(folder / "texture.png") as stream:
        _grid().save(stream, format="png")


def _save_textured(path: Path, mesh: Mesh, uv: Float[np.ndarray, "n 2"]) -> None:
    with atomic_write(path) as stream:
        stream.write(b"mtllib texture.mtl\n" + text_rows("v %r %r %r\n", mesh.vertices))
        stream.write(text_rows("vt %.5f %.5f\n", uv) + b"usemtl grid\n")
        stream.write(text_rows("f %d/%d %d/%d %d/%d\n", np.repeat(mesh.faces + 1, 2, axis=1)))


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
