"""FAUST and SCAPE together. `humans_varied` goes on from it, and makes the shipped weights `humans`."""

from ml_collections import ConfigDict

from syncdiff_jax import default_config, stage


def get_config() -> ConfigDict:
    config = default_config()
    config.name = "humans"
    # SCAPE has fewer pairs and harder poses, so its pairs count three times.
    config.data.root = "data"
    config.data.train = "faust+scape+scape+scape"
    config.data.test = "faust"

    config.model.dropout = 0.0  # It slows a short run far more than it helps.
    config.loss.diffusion = 20.0
    config.loss.max_time = 2e-3

    config.train.optimiser = "muon"
    config.train.checkpoint_every = 500
    config.train.jitter = 0.12
    config.train.stages = (
        stage(800, samples=384, k=48, learning_rate=2e-3),
        stage(2000, samples=1024, k=128, learning_rate=1e-3),
        stage(300, samples=2048, k=200, learning_rate=2e-4, final_learning_rate=1e-5),
        stage(3200, samples=1024, k=128, learning_rate=7e-4),
        stage(700, samples=2048, k=200, learning_rate=2e-4, final_learning_rate=3e-5),
        stage(120, samples=0, k=200, learning_rate=5e-5),
    )
    config.train.steps = sum(each["steps"] for each in config.train.stages)

    config.eval.conversion = "nearest"
    config.eval.refine = "diffusion"
    return config
