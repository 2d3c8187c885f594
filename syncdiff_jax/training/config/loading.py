"""From `--config` and its overrides to a config."""

import ast
import difflib
import json
import runpy
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from syncdiff_jax.choices import RECIPES, SETTINGS
from syncdiff_jax.errors import InputError
from syncdiff_jax.io.reading import read_json
from syncdiff_jax.training.config.schema import ORIENTATIONS, default_config, expanded, flat_config

CONFIG_VERSION = 1
_PATHS = ("data.root", "data.teacher", "train.initial_weights")


def get_setting(name: str) -> ConfigDict:
    """A fresh config for one of `SETTINGS`. Its values can be changed, and no key can be added."""
    if name not in SETTINGS:
        raise InputError(f"unknown setting {name!r}; choose from {', '.join(SETTINGS)}")
    return runpy.run_path(str(RECIPES[name]))["get_config"]()


def load_config(source: str | Path, overrides: Mapping[str, Any] | None = None) -> ConfigDict:
    """A setting by name, a Python file with `get_config()`, or a run's `config.json`.

    `overrides` holds values by dotted key; text is parsed to the key's type. Overriding `train.stages`
    alone sets `train.steps` to their sum.
    """
    config = get_setting(str(source)) if str(source) in SETTINGS else _read_file(Path(source))
    overrides = overrides or {}
    for key, value in overrides.items():
        set_key(config, key, value)
    if "train.stages" in overrides and "train.steps" not in overrides:
        counts = [item.get("steps") for item in config.train.stages if isinstance(item, dict)]
        config.train.steps = sum(count for count in counts if isinstance(count, int))
    return config


def config_json(config: ConfigDict) -> str:
    return json.dumps({"format_version": CONFIG_VERSION, **config.to_dict()}, indent=2) + "\n"


def plain_config(config: ConfigDict) -> dict[str, Any]:
    """Values by dotted key, as they come back from JSON."""
    return json.loads(json.dumps(flat_config(config), default=ConfigDict.to_dict))


def shareable(values: Mapping[str, Any]) -> dict[str, Any]:
    """A config by dotted key for a file that people share. Of an absolute path, only the last name stays."""
    paths = {key: Path(values[key]) for key in _PATHS if key in values}
    return {**values, **{key: path.name for key, path in paths.items() if path.anchor}}


def set_key(config: ConfigDict, key: str, value: Any) -> None:
    known = flat_config(config)
    if key not in known:
        close = difflib.get_close_matches(key, known, n=1)
        raise InputError(f"config has no key {key!r}" + (f"; did you mean {close[0]!r}?" if close else ""))
    current = False if known[key] is None else known[key]  # Only booleans may be unset.
    try:
        section, _, name = key.rpartition(".")
        (config[section] if section else config)[name] = _convert(value, current)
    except (SyntaxError, TypeError, ValueError) as error:
        kind = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}
        raise InputError(
            f"config.{key} must be {kind.get(type(current), 'a list of stages')}, not {value!r}"
        ) from error


def _convert(value: Any, current: Any) -> Any:
    if isinstance(current, str):
        return str(value) if isinstance(value, Path) or type(value) is int else value
    if isinstance(value, str):
        value = ast.literal_eval(value.capitalize() if isinstance(current, bool) else value)
    if isinstance(current, bool) and value in (0, 1):
        return bool(value)
    if isinstance(current, int) and isinstance(value, float) and value.is_integer():
        return int(value)
    return tuple(value) if isinstance(value, list) else value


def _read_file(path: Path) -> ConfigDict:
    if not path.is_file():
        advice = (
            f"Use --config {path.stem}"
            if path.stem in SETTINGS
            else f"The named settings are: {', '.join(SETTINGS)}"
        )
        raise InputError(f"{path}: no such config file. {advice}")
    if path.suffix.lower() == ".json":
        return _read_json(path)
    if path.suffix.lower() != ".py":
        raise InputError(f"{path}: a config is a .py file with get_config(), or a run's config.json")
    try:
        config = runpy.run_path(str(path))["get_config"]()
    except Exception as error:
        raise InputError(f"{path}: calling its get_config() failed: {error!r}") from error
    if (
        not isinstance(config, ConfigDict)
        or flat_config(default_config()).keys() - flat_config(config).keys()
    ):
        raise InputError(
            f"{path}: get_config() must return a config made by get_setting() or default_config()"
        )
    return config.lock()


def _read_json(path: Path) -> ConfigDict:
    """Keys that the file lacks keep their defaults, so that configs of earlier releases open."""
    config, stored = default_config(), read_json(path)
    try:
        if stored.pop("format_version", CONFIG_VERSION) > CONFIG_VERSION:
            raise InputError("it was written by a newer syncdiff-jax")
        values = flat_config(ConfigDict(stored))
        # `data.orient` goes first, and the keys that agree with it go on following it.
        for key in sorted(values, key=lambda key: key != "data.orient"):
            if key not in ORIENTATIONS.values() or values[key] != flat_config(expanded(config))[key]:
                set_key(config, key, values[key])
    except (RecursionError, TypeError, ValueError) as error:
        raise InputError(f"{path}: not a usable config: {error}") from error
    return config
