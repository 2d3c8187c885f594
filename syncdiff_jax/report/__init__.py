"""Plots, coloured and textured meshes, and the HTML page."""

from syncdiff_jax.report.painted import save_colour_transfer, save_texture_transfer
from syncdiff_jax.report.pictures import plot_pck, save_preview
from syncdiff_jax.report.viewer import save_viewer

__all__ = ["plot_pck", "save_colour_transfer", "save_preview", "save_texture_transfer", "save_viewer"]
