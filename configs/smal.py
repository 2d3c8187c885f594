"""The paper's recipe for animals of different species."""

from ml_collections import ConfigDict

from syncdiff_jax import get_setting, stage


def get_config() -> ConfigDict:
    config = get_setting("faust")
    config.name = "smal"
    config.data.root = "data/SMAL_r"
    config.data.train = config.data.test = "smal"
    config.loss.max_time = 1e-4

    config.train.steps = 20 * 29**2  # Epochs times the training pairs of the paper's split.
    config.train.stages = (stage(config.train.steps),)

    config.eval.conversion = "nearest"
    config.eval.adapt_steps = 15
    config.eval.adapt_dirichlet = 5.0
    config.eval.pck_max = 0.2
    return config
