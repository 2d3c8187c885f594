"""The DiffusionNet encoder, and weights in and out."""
