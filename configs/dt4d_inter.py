"""Trains as `dt4d_intra` does, and tests across classes."""

from ml_collections import ConfigDict

from syncdiff_jax import get_setting


def get_config() -> ConfigDict:
    config = get_setting("dt4d_intra")
    config.name = "dt4d_inter"
    config.data.test = "dt4d_inter"
    config.eval.conversion = "nearest"
    config.eval.adapt_steps = 15
    config.eval.adapt_dirichlet = 5.0
    return config
