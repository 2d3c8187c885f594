"""The PNG pictures: accuracy curves, and a map shown as transferred colours."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Int
from numpy.typing import ArrayLike

from syncdiff_jax.files import atomic_write
from syncdiff_jax.mesh import Mesh
from syncdiff_jax.report.checks import check_map
from syncdiff_jax.report.colours import position_colours
from syncdiff_jax.report.pose import pose
from syncdiff_jax.report.render import render
from syncdiff_jax.report.text import shortened

_DPI = 128
_INK, _FAINT_INK = "#1f2430", "#667085"
_PANEL_WIDTH, _TALLEST_PANEL, _FLATTEST_PANEL, _LABEL_HEIGHT = 640, 720, 320, 84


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
    """Draws the target coloured by position, beside the source in the colours of its matches."""
    check_map("source_to_target", source_to_target, source, target)
    poses = pose(source), pose(target)
    colours = position_colours(poses[1])
    tallness = max(np.ptp(posed.body[:, 1]) / (np.ptp(posed.body[:, 0]) + 1e-9) for posed in poses)
    panel_height = int(np.clip(_PANEL_WIDTH * tallness, _FLATTEST_PANEL, _TALLEST_PANEL))
    height = panel_height + _LABEL_HEIGHT
    panels = [
        (poses[0], colours[source_to_target], source_name, "source, in the colours of its matches"),
        (poses[1], colours, target_name, "target, coloured by position"),
    ]
    with _png_figure(path, 2 * _PANEL_WIDTH, height) as figure:
        for side, (posed, vertex_colours, name, role) in enumerate(panels):
            picture = render(posed, vertex_colours, _PANEL_WIDTH, panel_height)
            figure.figimage(np.asarray(picture), side * _PANEL_WIDTH, _LABEL_HEIGHT)
            middle = 0.25 + side / 2
            figure.text(middle, 52 / height, shortened(name, 44), ha="center", size=12)
            figure.text(middle, 24 / height, role, ha="center", size=10, color=_FAINT_INK)
