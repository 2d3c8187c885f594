"""Trains as `scape` does, and tests on its anisotropic remeshing."""

from ml_collections import ConfigDict

from syncdiff_jax import get_setting


def get_config() -> ConfigDict:
    config = get_setting("scape")
    config.name = "scape_a"
    config.data.root = "data/SCAPE_a"
    config.data.test = "scape_a"
    return config
