"""The named settings. Each is defined here once, for `--config NAME` and for `configs/NAME.py`."""

from typing import Any

from ml_collections import ConfigDict

from syncdiff_jax.config.schema import default_config, stage
from syncdiff_jax.errors import InputError

Changes = dict[str, Any]


def _data(root: str, train: str, test: str = "") -> Changes:
    return {"data.root": root, "data.train": train, "data.test": test or train}


def _paper(steps: int) -> Changes:
    """The steps are the paper's epochs times the training pairs of its split."""
    return {"train.stages": (stage(steps),)}


def _sampled(*stages: dict[str, Any]) -> Changes:
    """What makes short runs accurate: no dropout, Muon, and a heavier L_diff over shorter times."""
    return {
        "train.stages": stages,
        "train.optimiser": "muon",
        "train.checkpoint_every": 500,
        "model.dropout": 0.0,
        "loss.diffusion": 20.0,
        "loss.max_time": 2e-3,
    }


_FAUST = _data("data/FAUST_r", "faust")
_SCAPE = _data("data/SCAPE_r", "scape")
_TOPKIDS = _data("data/TOPKIDS", "topkids") | {"eval.pck_max": 0.2}
_NON_ISOMETRIC = {"loss.max_time": 1e-4, "eval.pck_max": 0.2}
_SMAL = _data("data/SMAL_r", "smal") | _NON_ISOMETRIC
_ACROSS_CLASSES = {"eval.conversion": "nearest", "eval.adapt_steps": 15, "eval.adapt_dirichlet": 5.0}
_PARTIAL = {"model.inputs": "xyz", "loss.partial": True, "eval.pck_max": 0.2}
_CUTS = _data("data/SHREC16", "shrec16_cuts") | _PARTIAL
_HOLES = _data("data/SHREC16", "shrec16_holes") | _PARTIAL
_PRETRAINED = {"train.initial_weights": "runs/shrec16_pretrain", "eval.adapt_steps": 25}

_FAUST_RECIPE = _paper(15 * 80**2)
_SCAPE_RECIPE = _paper(15 * 51**2)
_FAUST_SCAPE_RECIPE = _paper(10 * (80**2 + 51**2))
# DT4D-H's pairs depend on its lists of names, so the steps are counted when those are read.
_DT4D_RECIPE = _NON_ISOMETRIC | {"train.epochs": 10, "train.steps": 0}
_PRETRAINING = _paper(2 * (29**2 + 80**2 + 51**2)) | {"model.inputs": "xyz"}

_QUICK = _sampled(stage(500, 384, 48, 2e-3), stage(300, 1024, 128))
_HUMANS = _sampled(
    stage(800, 384, 48, 2e-3),
    stage(2000, 1024, 128),
    stage(300, 2048, 200, 2e-4, final_learning_rate=1e-5),
    stage(3200, 1024, 128, 7e-4),
    stage(700, 2048, 200, 2e-4, final_learning_rate=3e-5),
    stage(120, 0, 200, 5e-5),
) | {"train.jitter": 0.12}
# SHREC'16 stands along z, and mostly faces one way. The paper's losses wait: they lock in a wrong map.
_UPRIGHT = {"turn_x": 35.0, "turn_y": 35.0, "turn_z": 55.0}
_ORIGINS_ALONE = {"bijectivity": 0.0, "orthogonality": 0.0, "coupling": 0.0, "diffusion": 0.0}
_QUICK_PARTIAL = _sampled(
    stage(2600, 384, 48, 2e-3, **_UPRIGHT, **_ORIGINS_ALONE), stage(400, 768, 96, 3e-4, **_UPRIGHT)
) | {
    "data.parts": 80,
    "data.eigenpairs": 128,
    "model.inputs": "xyzn_wks",
    "loss.diffusion": 1.0,
    "loss.origin": 100.0,
    "eval.orient": True,
}
# An animal's ends are easily swapped. So the shapes are aligned, and their headings vary a little more in
# each stage. After a jump to any heading, the encoder goes on telling the ends apart by position alone.
_SWAY = {"turn_x": 20.0, "turn_z": 20.0}
_ANIMALS = _sampled(
    stage(250, 384, 48, 2e-3, final_learning_rate=1e-3, turn_y=20.0, **_SWAY),
    *(
        stage(steps, 384, 48, final_learning_rate=5e-4, turn_y=turn, **_SWAY)
        for steps, turn in ((150, 60.0), (250, 100.0), (350, 140.0), (300, 180.0))
    ),
    stage(500, 1024, 128, 7e-4, turn_y=180.0, **_SWAY),
) | {"model.inputs": "xyzn_wks", "data.align": True, "train.jitter": 0.12, "eval.conversion": "nearest"}
# Merged limbs change WKS everywhere, and positions only where they touch.
_FACING = {"turn_x": 15.0, "turn_y": 15.0, "turn_z": 35.0}
_KIDS = _sampled(
    stage(900, 512, 64, 2e-3, **_FACING),
    stage(500, 1024, 128, 7e-4, **_FACING),
) | {
    "model.inputs": "xyzn",
    "data.seam_angle": 30.0,
    "eval.orient": True,
    "eval.conversion": "nearest",
}
_REFINED = {"eval.conversion": "nearest", "eval.refine": "diffusion", "eval.refine_steps": 3}
_FIT = _sampled(stage(150, 512, 64, 2e-3, turn_y=0.0))

_SETTINGS: dict[str, Changes] = {
    "demo": _data("", "demo") | _sampled(stage(400, 384, 48, 2e-3)) | {"eval.untrained": True},
    "folder": _data("data", "folder") | _QUICK | {"eval.max_pairs": 400},
    # SCAPE has fewer pairs and harder poses, so its pairs count three times.
    "humans": _data("data", "faust+scape+scape+scape", "faust") | _HUMANS | _REFINED,
    "partial": _CUTS | _QUICK_PARTIAL | {"data.train": "shrec16_cuts+shrec16_holes"},
    "faust": _FAUST | _FAUST_RECIPE,
    "faust_quick": _FAUST | _QUICK,
    "scape": _SCAPE | _SCAPE_RECIPE,
    "scape_quick": _SCAPE | _QUICK,
    "faust_scape": _data("data", "faust+scape") | _FAUST_SCAPE_RECIPE,
    "faust_a": _data("data/FAUST_a", "faust", "faust_a") | _FAUST_RECIPE,
    "scape_a": _data("data/SCAPE_a", "scape", "scape_a") | _SCAPE_RECIPE,
    "shrec19": _data("data/SHREC19_r", "faust+scape", "shrec19")
    | _FAUST_SCAPE_RECIPE
    | {"eval.adapt_steps": 12},
    "topkids": _TOPKIDS | _paper(100 * 26**2) | {"eval.adapt_steps": 15},
    "topkids_quick": _TOPKIDS | _KIDS,
    "smal": _SMAL | _paper(20 * 29**2) | _ACROSS_CLASSES,
    "smal_quick": _SMAL | _ANIMALS | _NON_ISOMETRIC,
    "dt4d_intra": _data("data/DT4D_r", "dt4d_intra+dt4d_inter", "dt4d_intra") | _DT4D_RECIPE,
    "dt4d_inter": _data("data/DT4D_r", "dt4d_intra+dt4d_inter", "dt4d_inter")
    | _DT4D_RECIPE
    | _ACROSS_CLASSES,
    "shrec16_pretrain": _data("data", "smal+faust+scape", "faust") | _PRETRAINING,
    "shrec16_cuts": _CUTS | _paper(1000 * 120) | _PRETRAINED,
    "shrec16_cuts_quick": _CUTS | _QUICK_PARTIAL,
    "shrec16_holes": _HOLES | _paper(1000 * 80) | _PRETRAINED,
    "shrec16_holes_quick": _HOLES | _QUICK_PARTIAL,
}
SETTINGS = tuple(_SETTINGS)


def get_setting(name: str) -> ConfigDict:
    """A fresh config for one of `SETTINGS`. Its values can be changed, and no key can be added."""
    if name not in _SETTINGS:
        raise InputError(f"unknown setting {name!r}; choose from {', '.join(SETTINGS)}")
    return _config_with({"name": name, **_SETTINGS[name]})


def matching_setting(partial: bool) -> ConfigDict:
    """What `match` does: its stages are those of `--fit`, and its adaptation that of `--adapt`."""
    # A part has no match for most of the whole, so there the two maps cannot refine each other.
    kind = _PARTIAL | {"loss.diffusion": 1.0} if partial else _REFINED
    return _config_with(_FIT | kind | {"eval.adapt_steps": 15})


def _config_with(changes: Changes) -> ConfigDict:
    config = default_config()
    config.update_from_flattened_dict(changes)
    config.train.steps = changes.get("train.steps", sum(item["steps"] for item in config.train.stages))
    return config
