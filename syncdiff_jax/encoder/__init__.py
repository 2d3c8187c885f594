"""The DiffusionNet encoder, and weights in and out."""

from syncdiff_jax.encoder.diffusion_net import DiffusionNet, project_times
from syncdiff_jax.encoder.weights import Architecture, Weights, load_weights, save_weights

__all__ = ["Architecture", "DiffusionNet", "Weights", "load_weights", "project_times", "save_weights"]
