"""The named settings. Each is defined here once, for `--config NAME` and for `configs/NAME.py`."""

from typing import Any

from ml_collections import ConfigDict

from syncdiff_jax.config.schema import default_config, stage
from syncdiff_jax.errors import InputError

Changes = dict[str, Any]


def _data(root: str, train: str, test: str = "") -> Changes:
    return {"data.root": root, "data.train": train, "data.test": test or train}


def _paper(steps: int) -> Changes:
    return {"train.stages": (stage(steps),)}


_FAUST = _data("data/FAUST_r", "faust")
_SCAPE = _data("data/SCAPE_r", "scape")
_FAUST_SCAPE = _data("data", "faust+scape")
_TOPKIDS = _data("data/TOPKIDS", "topkids") | {"eval.pck_max": 0.2}
_NON_ISOMETRIC = {"loss.max_time": 1e-4, "eval.pck_max": 0.2}
_ACROSS_CLASSES = {"eval.conversion": "nearest", "eval.adapt_steps": 15, "eval.adapt_dirichlet": 5.0}
_SMAL = _data("data/SMAL_r", "smal") | _NON_ISOMETRIC
_PARTIAL = {"model.inputs": "xyz", "loss.partial": True, "eval.pck_max": 0.2}
_PRETRAINED = {"train.initial_weights": "runs/shrec16_pretrain", "eval.adapt_steps": 25}

# Steps are the paper's epochs times the training pairs of its split.
_FAUST_RECIPE = _paper(15 * 80**2)
_SCAPE_RECIPE = _paper(15 * 51**2)
_FAUST_SCAPE_RECIPE = _paper(10 * (80**2 + 51**2))
_DT4D_RECIPE = _paper(1) | _NON_ISOMETRIC

_QUICK = {
    "train.stages": (stage(1000, 512, 32, 2e-3), stage(500, 1280, 100, 1e-3)),
    "train.checkpoint_every": 500,
}

_SETTINGS: dict[str, Changes] = {
    "demo": _data("", "demo") | _QUICK,
    "folder": _data("data", "folder") | _QUICK | {"eval.max_pairs": 400},
    "faust": _FAUST | _FAUST_RECIPE,
    "faust_quick": _FAUST | _QUICK,
    "scape": _SCAPE | _SCAPE_RECIPE,
    "scape_quick": _SCAPE | _QUICK,
    "faust_scape": _FAUST_SCAPE | _FAUST_SCAPE_RECIPE,
}
SETTINGS = tuple(_SETTINGS)


def get_setting(name: str) -> ConfigDict:
    """A fresh config for one of `SETTINGS`. Its values can be changed, and no key can be added."""
    if name not in _SETTINGS:
        raise InputError(f"unknown setting {name!r}; choose from {', '.join(SETTINGS)}")
    config = default_config()
    config.update_from_flattened_dict({"name": name, **_SETTINGS[name]})
    config.train.steps = sum(item["steps"] for item in config.train.stages)
    return config


def matching_setting(partial: bool) -> ConfigDict:
    return get_setting("faust_quick")
