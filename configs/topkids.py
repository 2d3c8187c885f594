"""The paper's recipe for topological noise."""

from ml_collections import ConfigDict

from syncdiff_jax import default_config, stage


def get_config() -> ConfigDict:
    config = default_config()
    config.name = "topkids"
    config.data.root = "data/TOPKIDS"
    config.data.train = config.data.test = "topkids"

    config.model.inputs = "wks"
    config.model.dropout = 0.5

    config.loss.bijectivity = config.loss.orthogonality = config.loss.coupling = 1.0
    config.loss.diffusion = 1.0
    config.loss.max_time = 1e-2
    config.loss.temperature = 0.07

    config.train.optimiser = "adam"
    config.train.steps = 100 * 26**2  # Epochs times training pairs.
    config.train.stages = (stage(config.train.steps, k=200, learning_rate=1e-3),)

    config.eval.conversion = "spectral"
    config.eval.adapt_steps = 15
    config.eval.adapt_dirichlet = 5.0
    config.eval.pck_max = 0.2
    return config
