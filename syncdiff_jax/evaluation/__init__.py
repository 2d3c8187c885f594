"""Batched inference, and the metrics of its maps."""
