"""The paper's recipe for partial shapes with holes. Run `shrec16_pretrain` first."""

from ml_collections import ConfigDict

from syncdiff_jax import get_setting, stage


def get_config() -> ConfigDict:
    config = get_setting("shrec16_cuts")
    config.name = "shrec16_holes"
    config.data.train = config.data.test = "shrec16_holes"

    config.train.steps = 1000 * 80  # Epochs times training pairs.
    config.train.stages = (stage(config.train.steps),)
    return config
