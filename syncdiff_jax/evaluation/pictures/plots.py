"""The PNG pictures: accuracy curves, and a map shown as transferred colours."""

import importlib.util
import warnings
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Int, UInt8
from numpy.typing import ArrayLike
from PIL import Image, ImageDraw, ImageFont

from syncdiff_jax.evaluation.pictures.colours import position_colours
from syncdiff_jax.evaluation.pictures.pose import Pose, pose
from syncdiff_jax.evaluation.pictures.render import render
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.io.files import atomic_write
from syncdiff_jax.io.printable import shortened

_DPI = 128
_INK, _FAINT_INK = "#1f2430", "#667085"
_PANEL_WIDTH, _TALLEST_PANEL, _FLATTEST_PANEL, _LABEL_HEIGHT = 640, 640, 320, 84
_NOTE_HEIGHT = 26
_ROLES = "source, in the colours of its matches", "target, coloured by position"


@contextmanager
def _png_figure(path: Path, width: int, height: int) -> Iterator[Any]:
    """Yields a matplotlib figure of that many pixels, and saves it. Its text is never read as mathematics."""
    from matplotlib import style
    from matplotlib.figure import Figure

    with (
        style.context(["default", {"text.parse_math": False, "text.color": _INK}]),
        warnings.catch_warnings(),
    ):
        # A letter that the font lacks is drawn as a box, which is all that can be done about it.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        figure = Figure(figsize=(width / _DPI, height / _DPI), dpi=_DPI)
        yield figure
        with atomic_write(path) as stream:
            figure.savefig(stream, format="png")


def plot_pck(path: Path, thresholds: ArrayLike, curves: Mapping[str, ArrayLike], title: str) -> None:
    """Plots, for each named curve, the share of matches (0 to 1) within each geodesic error threshold."""
    with _png_figure(path, 896, 640) as figure:
        axes = figure.add_axes((0.11, 0.12, 0.85, 0.79))
        lines = [
            axes.plot(thresholds, shares, linewidth=2, linestyle=("-", "--", ":")[index // 10 % 3], zorder=3)[
                0
            ]
            for index, shares in enumerate(curves.values())
        ]
        axes.set(xlabel="Geodesic error threshold", ylabel="Share of matches", ylim=(0, 1.01))
        axes.set_title(shortened(title, 64))
        axes.margins(x=0)
        axes.grid(color="#e4e7ec")
        axes.spines[["top", "right"]].set_visible(False)
        if lines:
            # The names go in afterwards: matplotlib drops a label that starts with an underscore.
            legend = axes.legend(lines, ["curve"] * len(lines), loc="lower right", edgecolor="#e4e7ec")
            for label, name in zip(legend.get_texts(), curves, strict=True):
                label.set_text(shortened(name, 56))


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
) -> None:
    """Draws a source beside a target, above their names. A note gets a line of its own."""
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
    with atomic_write(path) as stream:
        picture.save(stream, "png", compress_level=1, compress_type=zlib.Z_RLE)


def _font(size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    """Matplotlib's font has far more letters than Pillow's, and can be had without its slow import."""
    package = importlib.util.find_spec("matplotlib")
    path = Path((package and package.origin) or "").parent / "mpl-data/fonts/ttf/DejaVuSans.ttf"
    return ImageFont.truetype(path, size) if path.is_file() else ImageFont.load_default(size)
