"""The paper's recipe for animals of different species."""

from ml_collections import ConfigDict

from syncdiff_jax import default_config, stage


def get_config() -> ConfigDict:
    config = default_config()
    config.name = "smal"
    config.data.root = "data/SMAL_r"
    config.data.train = config.data.test = "smal"

    config.model.inputs = "wks"
    config.model.dropout = 0.5

    config.loss.bijectivity = config.loss.orthogonality = config.loss.coupling = 1.0
    config.loss.diffusion = 1.0
    config.loss.max_time = 1e-4
    config.loss.temperature = 0.07

    config.train.optimiser = "adam"
    config.train.steps = 20 * 29**2  # Epochs times the training pairs of the paper's split.
    config.train.stages = (stage(config.train.steps, k=200, learning_rate=1e-3),)

    config.eval.conversion = "nearest"
    config.eval.adapt_steps = 15
    config.eval.adapt_dirichlet = 5.0
    config.eval.pck_max = 0.2
    return config
