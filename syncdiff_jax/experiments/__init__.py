"""`train` and `evaluate`: from a config to a workdir with weights, metrics and pictures."""

from syncdiff_jax.experiments.evaluator import evaluate
from syncdiff_jax.experiments.trainer import train

__all__ = ["evaluate", "train"]
