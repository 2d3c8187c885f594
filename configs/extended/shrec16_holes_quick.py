"""The recipe of `partial`, on the shapes with holes alone."""

from ml_collections import ConfigDict

from syncdiff_jax import get_setting


def get_config() -> ConfigDict:
    config = get_setting("partial")
    config.name = "shrec16_holes_quick"
    config.data.train, config.data.test = "+".join(["shrec16_holes"] * 3), "shrec16_holes"
    return config
