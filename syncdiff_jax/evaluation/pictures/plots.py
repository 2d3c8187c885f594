"""A map shown as transferred colours."""

import importlib.util
import textwrap
import zlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Int, UInt8
from PIL import Image, ImageDraw, ImageFont, ImageOps

from syncdiff_jax.evaluation.pictures.colours import position_colours
from syncdiff_jax.evaluation.pictures.pose import Pose, pose
from syncdiff_jax.evaluation.pictures.render import render
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.io.files import atomic_write
from syncdiff_jax.io.sheets import printable, shortened

_INK, _FAINT_INK, _WARNING = "#1f2430", "#667085", "#b42318"
_PANEL_WIDTH, _TALLEST_PANEL, _FLATTEST_PANEL, _LABEL_HEIGHT = 640, 640, 320, 84
_NOTE_HEIGHT = 26
_ROLES = "source, in the colours of its matches", "target, coloured by position"


def save_preview(
    path: Path,
    source: Mesh,
    target: Mesh,
    source_to_target: Int[np.ndarray, " _"],
    source_name: str,
    target_name: str,
) -> None:
    """Draws a vertex map, with each mesh standing as its own file suggests."""
    poses = pose(source), pose(target)
    colours = position_colours(poses[1], target.vertices)
    save_side_by_side(path, poses, (colours[source_to_target], colours), (source_name, target_name))


def save_side_by_side(
    path: Path,
    poses: Sequence[Pose],
    colours: Sequence[UInt8[np.ndarray, "_ 3"]],
    names: Sequence[str],
    notes: Sequence[str] = ("", ""),
    warning: str = "",
) -> None:
    """Draws a source beside a target, above their names. A note gets a line, and a warning a band."""
    tallness = max(np.ptp(posed.body[:, 1]) / (np.ptp(posed.body[:, 0]) + 1e-9) for posed in poses)
    height = int(np.clip(_PANEL_WIDTH * tallness, _FLATTEST_PANEL, _TALLEST_PANEL))
    picture = Image.new(
        "RGB", (2 * _PANEL_WIDTH, height + _LABEL_HEIGHT + _NOTE_HEIGHT * any(notes)), "white"
    )
    draw = ImageDraw.Draw(picture)
    for side, role in enumerate(_ROLES):
        picture.paste(render(poses[side], colours[side], _PANEL_WIDTH, height), (side * _PANEL_WIDTH, 0))
        middle = (side + 0.5) * _PANEL_WIDTH
        draw.text((middle, height + 32), shortened(names[side], 44), _INK, _font(21), "ms")
        draw.text((middle, height + 60), role, _FAINT_INK, _font(18), "ms")
        draw.text((middle, height + 60 + _NOTE_HEIGHT), notes[side], _INK, _font(18), "ms")
    if warning:
        picture = _under_a_band(picture, warning)
    with atomic_write(path) as stream:
        picture.save(stream, "png", compress_level=1, compress_type=zlib.Z_RLE)


def _under_a_band(picture: Image.Image, warning: str) -> Image.Image:
    lines = textwrap.wrap(printable(warning), 100, max_lines=4)
    banded = ImageOps.expand(picture, (0, _NOTE_HEIGHT * (len(lines) + 1), 0, 0), _WARNING)
    ImageDraw.Draw(banded).multiline_text((20, _NOTE_HEIGHT // 2), "\n".join(lines), "white", _font(21))
    return banded


def _font(size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    """Matplotlib's font has far more letters than Pillow's, and can be had without its slow import."""
    package = importlib.util.find_spec("matplotlib")
    path = Path((package and package.origin) or "").parent / "mpl-data/fonts/ttf/DejaVuSans.ttf"
    return ImageFont.truetype(path, size) if path.is_file() else ImageFont.load_default(size)
