"""The paper's pre-training on whole shapes, which `shrec16_cuts` and `shrec16_holes` start from."""

from ml_collections import ConfigDict

from syncdiff_jax import default_config, stage


def get_config() -> ConfigDict:
    config = default_config()
    config.name = "shrec16_pretrain"
    config.data.root = "data"
    config.data.train = "smal+faust+scape"
    config.data.test = "faust"

    config.model.inputs = "xyz"
    config.model.dropout = 0.5

    config.loss.bijectivity = config.loss.orthogonality = config.loss.coupling = 1.0
    config.loss.diffusion = 1.0
    config.loss.max_time = 1e-2
    config.loss.temperature = 0.07

    config.train.optimiser = "adam"
    config.train.steps = 2 * (29**2 + 80**2 + 51**2)  # Epochs times training pairs.
    config.train.stages = (stage(config.train.steps, k=200, learning_rate=1e-3),)
    return config
