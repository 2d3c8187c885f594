"""A paper's figures: PCK curves, and a texture that each method's map transfers."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike
from PIL import Image

from syncdiff_jax.evaluation.pictures.colours import position_colours
from syncdiff_jax.evaluation.pictures.pose import Pose, pose
from syncdiff_jax.evaluation.pictures.render import render
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.io.files import atomic_write
from syncdiff_jax.io.sheets import shortened

_DPI, _PANEL = 128, (360, 520)
# The side of a checker's square, where the body fills the unit ball.
_SQUARE = 0.1
# Triangles are split until there are this many, so that colours at vertices can draw the squares.
_FINE_FACES = 120_000


class Curves(NamedTuple):
    """One test set's PCK. Each method has a curve, or one for each seed."""

    title: str
    thresholds: ArrayLike
    shares: Mapping[str, ArrayLike]


def plot_pck(paths: Sequence[Path], panels: Sequence[Curves]) -> None:
    """A panel for each test set. A line is the mean over seeds, and its band is their range."""
    names = list(dict.fromkeys(name for panel in panels for name in panel.shares))
    with _figure(paths, 700 * len(panels), 560) as figure:
        for axes, panel in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
            lines, labels = [], []
            for name, curves in panel.shares.items():
                index, shares = names.index(name), np.atleast_2d(curves)
                colour, dashes = f"C{index}", ("-", "--", ":")[index // 10 % 3]
                lines += axes.plot(panel.thresholds, shares.mean(axis=0), dashes, color=colour, linewidth=2)
                axes.fill_between(
                    panel.thresholds, shares.min(0), shares.max(0), color=colour, alpha=0.18, lw=0
                )
                auc = np.trapezoid(shares.mean(axis=0), dx=1 / (shares.shape[1] - 1))
                labels.append(f"{shortened(name, 40)} (AUC {auc:.2f})")
            axes.set(xlabel="Geodesic error", ylabel="Share of matches (PCK)", ylim=(0, 1.01))
            axes.set_title(shortened(panel.title, 48))
            axes.margins(x=0)
            axes.grid(color="#e4e7ec")
            axes.spines[["top", "right"]].set_visible(False)
            # The names go in afterwards: matplotlib drops a label that starts with an underscore.
            legend = axes.legend(lines, ["curve"] * len(lines), loc="lower right", edgecolor="#e4e7ec")
            for text, label in zip(legend.get_texts(), labels, strict=True):
                text.set_text(label)


def plot_textures(
    paths: Sequence[Path], x: Mesh, y: Mesh, maps: Mapping[str, Int[np.ndarray, " ny"]]
) -> None:
    """X under a checker, and then Y under what each map transfers. Its squares show where a map is rough."""
    on_x, on_y = pose(x), pose(y)
    pictures = [("Source", _textured(on_x, on_x, x.vertices))]
    pictures += [(name, _textured(on_y, on_x, x.vertices[y_to_x])) for name, y_to_x in maps.items()]
    with _figure(paths, _PANEL[0] * len(pictures), _PANEL[1] + 50) as figure:
        for axes, (name, picture) in zip(figure.subplots(1, len(pictures)), pictures, strict=True):
            axes.imshow(picture)
            axes.set_title(shortened(name, 32), fontsize=11)
            axes.axis("off")


def _textured(posed: Pose, source: Pose, places: Float[np.ndarray, "n 3"]) -> Image.Image:
    """`places` holds each vertex's position on the source, in that file's coordinates."""
    from trimesh.remesh import subdivide

    both, faces = np.hstack([posed.mesh.vertices, places]), posed.mesh.faces
    while 0 < len(faces) < _FINE_FACES:
        both, faces = subdivide(both, faces)
    squares = np.floor(source.frame.place(both[:, 3:])[:, :2] / _SQUARE).sum(axis=1, keepdims=True) % 2
    colours = position_colours(source, both[:, 3:])
    fine = replace(posed, mesh=Mesh(both[:, :3], faces))
    shown = np.where(squares, 0.8 * colours, 0.25 * colours + 190).astype(np.uint8)
    return render(fine, shown, 2 * _PANEL[0], 2 * _PANEL[1])


@contextmanager
def _figure(paths: Sequence[Path], width: int, height: int) -> Iterator[Any]:
    """Yields a figure of that many pixels, and saves it to each path. No text is read as mathematics."""
    from matplotlib import style
    from matplotlib.figure import Figure

    # Publishers refuse matplotlib's default, Type 3 fonts.
    with (
        style.context(["default", {"text.parse_math": False, "pdf.fonttype": 42}]),
        warnings.catch_warnings(),
    ):
        # A letter that the font lacks is drawn as a box, which is all that can be done about it.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        figure = Figure(figsize=(width / _DPI, height / _DPI), dpi=_DPI, layout="constrained")
        yield figure
        for path in paths:
            with atomic_write(path) as stream:
                figure.savefig(stream, format=path.suffix[1:])
