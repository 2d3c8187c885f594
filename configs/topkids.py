"""The paper's recipe for topological noise."""

from ml_collections import ConfigDict

from syncdiff_jax import get_setting, stage


def get_config() -> ConfigDict:
    config = get_setting("faust")
    config.name = "topkids"
    config.data.root = "data/TOPKIDS"
    config.data.train = config.data.test = "topkids"

    config.train.steps = 100 * 26**2  # Epochs times training pairs.
    config.train.stages = (stage(config.train.steps),)

    config.eval.adapt_steps = 15
    config.eval.adapt_dirichlet = 5.0
    config.eval.pck_max = 0.2
    return config
