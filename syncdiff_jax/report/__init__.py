"""Plots, coloured and textured meshes, and the HTML page."""

from syncdiff_jax.report.pictures import plot_pck, save_preview

__all__ = ["plot_pck", "save_preview"]
