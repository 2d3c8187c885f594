"""Defined in `syncdiff_jax/config/settings.py`. Copy this file and change the config to make your own."""

from ml_collections import ConfigDict

from syncdiff_jax import get_setting


def get_config() -> ConfigDict:
    return get_setting("partial")
