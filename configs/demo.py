"""A short run on generated figures, which needs no download."""

from ml_collections import ConfigDict

from syncdiff_jax import default_config, stage


def get_config() -> ConfigDict:
    config = default_config()
    config.name = "demo"
    config.data.root = ""
    config.data.train = config.data.test = "demo"

    config.model.dropout = 0.0  # It slows a short run far more than it helps.
    config.loss.diffusion = 20.0
    config.loss.max_time = 2e-3

    config.train.optimiser = "muon"
    config.train.checkpoint_every = 500
    config.train.stages = (stage(400, samples=384, k=48, learning_rate=2e-3),)
    config.train.steps = sum(each["steps"] for each in config.train.stages)

    config.eval.untrained = True
    return config
