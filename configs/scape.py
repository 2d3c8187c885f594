"""The paper's recipe for SCAPE, with the 30 epochs of URSSM's config."""

from ml_collections import ConfigDict

from syncdiff_jax import get_setting, stage


def get_config() -> ConfigDict:
    config = get_setting("faust")
    config.name = "scape"
    config.data.root = "data/SCAPE_r"
    config.data.train = config.data.test = "scape"

    config.train.steps = 30 * 51**2  # Epochs times training pairs.
    config.train.stages = (stage(config.train.steps),)
    return config
