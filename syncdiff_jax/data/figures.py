"""The generated figures, under the name by which programs import them."""

from syncdiff_jax.figures import FIGURES_VERSION, Figure, cut, make_figure, punch_holes, write_demo

__all__ = ["FIGURES_VERSION", "Figure", "cut", "make_figure", "punch_holes", "write_demo"]
