"""Trains as `faust` does, and tests on its anisotropic remeshing."""

from ml_collections import ConfigDict

from syncdiff_jax import get_setting


def get_config() -> ConfigDict:
    config = get_setting("faust")
    config.name = "faust_a"
    config.data.root = "data/FAUST_a"
    config.data.test = "faust_a"
    config.eval.adapt_steps = 12
    return config
