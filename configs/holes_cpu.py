"""The recipe `cuts_cpu`, on SHREC'16's shapes with holes."""

from ml_collections import ConfigDict

from syncdiff_jax import get_setting


def get_config() -> ConfigDict:
    config = get_setting("cuts_cpu")
    config.name = "holes_cpu"
    config.data.train = config.data.test = "shrec16_holes"
    return config
