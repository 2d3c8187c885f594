"""Unsupervised non-rigid 3D shape matching by synchronous diffusion."""
