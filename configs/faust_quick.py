"""FAUST in minutes on a CPU: the paper's losses, on samples of each mesh."""

from ml_collections import ConfigDict

from syncdiff_jax import default_config, stage


def get_config() -> ConfigDict:
    config = default_config()
    config.name = "faust_quick"
    config.data.root = "data/FAUST_r"
    config.data.train = config.data.test = "faust"

    config.model.dropout = 0.0  # It slows a short run far more than it helps.
    config.loss.diffusion = 20.0
    config.loss.max_time = 2e-3

    config.train.optimiser = "muon"
    config.train.checkpoint_every = 500
    config.train.stages = (
        stage(500, samples=384, k=48, learning_rate=2e-3),
        stage(300, samples=1024, k=128, learning_rate=1e-3),
    )
    config.train.steps = sum(each["steps"] for each in config.train.stages)
    return config
