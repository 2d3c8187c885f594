"""The paper's recipe for partial shapes with holes. Run `shrec16_pretrain` first."""

from ml_collections import ConfigDict

from syncdiff_jax import default_config, stage


def get_config() -> ConfigDict:
    config = default_config()
    config.name = "shrec16_holes"
    config.data.root = "data/SHREC16"
    config.data.train = config.data.test = "shrec16_holes"

    config.model.inputs = "xyz"
    config.model.dropout = 0.5

    config.loss.bijectivity = config.loss.orthogonality = config.loss.coupling = 1.0
    config.loss.diffusion = 1.0
    config.loss.max_time = 1e-2
    config.loss.temperature = 0.07
    config.loss.partial = True

    config.train.optimiser = "adam"
    config.train.steps = 1000 * 80  # Epochs times training pairs.
    config.train.stages = (stage(config.train.steps, k=200, learning_rate=1e-3),)
    config.train.initial_weights = "runs/shrec16_pretrain"

    config.eval.conversion = "spectral"
    config.eval.adapt_steps = 25
    config.eval.pck_max = 0.2
    return config
