"""Plots, and meshes that are rendered without a display."""
