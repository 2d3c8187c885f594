"""Plots, coloured and textured meshes, and the HTML pages."""
