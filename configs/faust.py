"""The paper's recipe for FAUST. It is made for a GPU; `faust_quick` is made for a CPU."""

from ml_collections import ConfigDict

from syncdiff_jax import default_config, stage


def get_config() -> ConfigDict:
    config = default_config()
    config.name = "faust"
    config.data.root = "data/FAUST_r"
    config.data.train = config.data.test = "faust"

    config.model.inputs = "wks"
    config.model.dropout = 0.5

    config.loss.bijectivity = config.loss.orthogonality = config.loss.coupling = 1.0
    config.loss.diffusion = 1.0
    config.loss.max_time = 1e-2
    config.loss.temperature = 0.07

    config.train.optimiser = "adam"
    config.train.steps = 15 * 80**2  # Epochs times training pairs.
    config.train.stages = (stage(config.train.steps, k=200, learning_rate=1e-3),)

    config.eval.conversion = "spectral"
    config.eval.pck_max = 0.1
    return config
