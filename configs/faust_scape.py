"""The paper's recipe for FAUST and SCAPE together."""

from ml_collections import ConfigDict

from syncdiff_jax import get_setting, stage


def get_config() -> ConfigDict:
    config = get_setting("faust")
    config.name = "faust_scape"
    config.data.root = "data"
    config.data.train = config.data.test = "faust+scape"

    config.train.steps = 10 * (80**2 + 51**2)  # Epochs times training pairs.
    config.train.stages = (stage(config.train.steps),)
    return config
