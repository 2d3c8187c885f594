"""Configs: every key with its default, the named settings, overrides and checks."""

from syncdiff_jax.config.loading import load_config
from syncdiff_jax.config.schema import stage
from syncdiff_jax.config.settings import SETTINGS, get_setting

__all__ = ["SETTINGS", "get_setting", "load_config", "stage"]
