"""Every config key, with the paper's value as its default. `docs/configuration.md` explains each."""

from typing import Any

from ml_collections import ConfigDict


def stage(
    steps: int, samples: int = 0, k: int = 200, learning_rate: float = 1e-3, **changes: float
) -> dict[str, Any]:
    """One stage of training, for `train.stages`.

    Args:
        samples: vertices drawn from each mesh; 0 for all of them.
        k: eigenpairs in the losses.
        learning_rate: at the start. It falls along a cosine to `final_learning_rate`, by default a tenth.
        changes: `final_learning_rate`, `turn_x`, `turn_y` and `turn_z`; and for this stage alone, a
            `dropout`, `temperature`, `max_time` or any loss's weight.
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
            "eigenpairs": 200,
            "max_vertices": 12_000,
            "seam_angle": 0.0,
            "parts": 0,
            "variants": 0,
            "builds": 0,
            "cut_builds": False,
            "align": False,
            "register": False,
            "use_shipped": True,
            "memory_gb": 4.0,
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
            "batch_size": 1,
            "optimiser": "adam",
            "clip_norm": 1.0,
            "jitter": 0.0,
            "orient": False,
            "mixed_precision": False,
            "initial_weights": "",
            "spread_times": False,
            "checkpoint_every": 1000,
            "log_every": 10,
            "max_skipped": 20,
        },
        "eval": {
            "split": "test",
            "max_pairs": 0,
            "batch_size": 1,
            "conversion": "spectral",
            "orient": False,
            "refine": "none",
            "refine_steps": 3,
            "register": "none",
            "adapt_steps": 0,
            "adapt_learning_rate": 1e-3,
            "adapt_dirichlet": 0.0,
            "pck_max": 0.1,
            "untrained": False,
        },
    }
    return ConfigDict(config).lock()


def flat_config(config: ConfigDict) -> dict[str, Any]:
    """Values by dotted key."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        if isinstance(value, ConfigDict):
            flat |= {f"{key}.{inner}": item for inner, item in flat_config(value).items()}
        else:
            flat[key] = value
    return flat
