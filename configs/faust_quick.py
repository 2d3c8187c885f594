"""FAUST in a minute or two on a CPU: the paper's losses, on samples of each mesh."""

from ml_collections import ConfigDict

from syncdiff_jax import default_config, stage


def get_config() -> ConfigDict:
    config = default_config()
    config.name = "faust_quick"
    config.data.root = "data/FAUST_r"
    config.data.train = config.data.test = "faust"

    # In so short a run this is as accurate as the paper's 128 and 256, at two thirds of the cost.
    config.model.width = config.model.features = 96
    config.model.dropout = 0.0  # It slows a short run far more than it helps.
    config.loss.diffusion = 20.0
    config.loss.max_time = 3e-3

    config.train.optimiser = "quick_muon"
    config.train.spread_times = True
    # Without both of these, some seeds exchange left and right on a few poses of other bodies.
    config.data.mirror = True
    config.train.jitter = 0.15
    # Lower rates score no better on FAUST, and worse on other bodies.
    config.train.stages = (
        stage(460, samples=512, k=64, learning_rate=4e-3),
        stage(230, samples=1024, k=96, learning_rate=1.5e-3),
    )
    config.train.steps = sum(each["steps"] for each in config.train.stages)
    return config
