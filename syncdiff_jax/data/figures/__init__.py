"""Posed mannequins with ground truth, generated from a seed: the demo's data and the tests' meshes."""

from syncdiff_jax.data.figures.cutting import cut, punch_holes
from syncdiff_jax.data.figures.demo import write_demo
from syncdiff_jax.data.figures.figure import FIGURES_VERSION, Figure, make_figure

__all__ = ["FIGURES_VERSION", "Figure", "cut", "make_figure", "punch_holes", "write_demo"]
