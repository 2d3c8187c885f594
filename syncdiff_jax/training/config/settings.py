"""The named settings. Each is one file of `configs/`, for `--config NAME` and `--config configs/NAME.py`."""

import runpy

from ml_collections import ConfigDict

from syncdiff_jax.choices import RECIPES, SETTINGS
from syncdiff_jax.errors import InputError


def get_setting(name: str) -> ConfigDict:
    """A fresh config for one of `SETTINGS`. Its values can be changed, and no key can be added."""
    if name not in SETTINGS:
        raise InputError(f"unknown setting {name!r}; choose from {', '.join(SETTINGS)}")
    return runpy.run_path(str(RECIPES / f"{name}.py"))["get_config"]()
