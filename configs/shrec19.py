"""Trains as `faust_scape` does, and tests on SHREC'19."""

from ml_collections import ConfigDict

from syncdiff_jax import get_setting


def get_config() -> ConfigDict:
    config = get_setting("faust_scape")
    config.name = "shrec19"
    config.data.root = "data/SHREC19_r"
    config.data.test = "shrec19"
    config.eval.adapt_steps = 12
    return config
