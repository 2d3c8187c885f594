"""Every config key, with the paper's value as its default. `docs/training.md` explains each."""

import copy
from typing import Any

from ml_collections import ConfigDict
from ml_collections.config_dict import placeholder

# The words of `data.orient`, and the key that each one switches on.
ORIENTATIONS = {
    "align": "data.align",
    "register": "data.register",
    "stages": "train.orient",
    "test": "eval.orient",
}


def stage(
    steps: int, samples: int = 0, k: int = 200, learning_rate: float = 1e-3, **changes: float
) -> dict[str, Any]:
    """One stage of training, for `train.stages`.

    Args:
        samples: vertices drawn from each mesh; 0 for all of them.
        k: eigenpairs in the losses.
        learning_rate: at the start. It falls along a cosine to `final_learning_rate`, by default a tenth.
        changes: `final_learning_rate`, `turn_x`, `turn_y` and `turn_z`; and for this stage alone, a
            `dropout`, `jitter`, `ignored_energies`, `temperature`, `max_time` or the weight of any loss,
            also of your own.
    """
    return {"steps": steps, "samples": samples, "k": k, "learning_rate": learning_rate, **changes}


def default_config() -> ConfigDict:
    """The config that a recipe starts from. Its values can be changed, and no key can be added."""
    config = {
        "name": "run",
        "seed": 0,
        "data": {
            "root": "data",
            "train": "folder",
            "test": "folder",
            "truth": "auto",
            "index_base": "auto",
            "eigenpairs": 200,
            "max_vertices": 12_000,
            "seam_angle": 0.0,
            "elastic": 0,
            "parts": 0,
            "variants": 0,
            "builds": 0,
            "cut_builds": False,
            "crop_builds": False,
            "mirror": False,
            "orient": "none",
            "align": placeholder(bool),
            "register": placeholder(bool),
            "use_shipped": True,
            "teacher": "",
            "memory_gb": 4.0,
            "on_device": placeholder(bool),
        },
        "model": {
            "inputs": "wks",
            "gradient_form": "rotation_invariant",
            "width": 128,
            "blocks": 4,
            "features": 256,
            "dropout": 0.5,
        },
        "loss": {
            "bijectivity": 1.0,
            "orthogonality": 1.0,
            "coupling": 1.0,
            "diffusion": 1.0,
            "dirichlet": 0.0,
            "origin": 0.0,
            "template": 0.0,
            "overlap": 0.0,
            "hybrid": 0.0,
            "variant": "synchronous",
            "max_time": 1e-2,
            "functions": 128,
            "both_directions": False,
            "temperature": 0.07,
            "regularisation": 100.0,
            "mask": "resolvent",
            "partial": False,
            "slack": 0.0,
        },
        "train": {
            "steps": 1000,
            "epochs": 0,
            "stages": (stage(1000),),
            "starts": 1,
            "batch_size": 1,
            "batching": "auto",
            "optimiser": "adam",
            "clip_norm": 1.0,
            "jitter": 0.0,
            "ignored_energies": 0,
            "orient": placeholder(bool),
            "mixed_precision": False,
            "tf32": False,
            "initial_weights": "",
            "spread_times": False,
            "checkpoint_every": 1000,
            "log_every": 10,
            "eval_every": 0,
            "max_skipped": 20,
        },
        "eval": {
            "split": "test",
            "max_pairs": 0,
            "batch_size": 1,
            "backend": "auto",
            "conversion": "spectral",
            "orient": placeholder(bool),
            "headings": 1,
            "refine": "none",
            "refine_steps": 3,
            "hybrid_steps": 0,
            "register": "none",
            "adapt_steps": 0,
            "adapt_samples": 0,
            "adapt_learning_rate": 1e-3,
            "adapt_dirichlet": 0.0,
            "map_base": "auto",
            "pck_max": 0.1,
            "untrained": False,
        },
    }
    return ConfigDict(config).lock()


def expanded(config: ConfigDict) -> ConfigDict:
    """A copy in which each of the four keys that `data.orient` abbreviates is true or false."""
    config, words = copy.deepcopy(config), config.data.orient.split("+")
    for word, key in ORIENTATIONS.items():
        section, name = key.split(".")
        if config[section][name] is None:
            config[section][name] = word in words
    return config


def flat_config(config: ConfigDict) -> dict[str, Any]:
    """Values by dotted key."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        if isinstance(value, ConfigDict):
            flat |= {f"{key}.{inner}": item for inner, item in flat_config(value).items()}
        else:
            flat[key] = value
    return flat
