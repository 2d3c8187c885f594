"""Your own folder of meshes."""

from ml_collections import ConfigDict

from syncdiff_jax import default_config, stage


def get_config() -> ConfigDict:
    config = default_config()
    config.name = "folder"
    config.data.root = "data"
    config.data.train = config.data.test = "folder"

    # Training starts from the maps of `register`. Alone, it would keep whichever flip it met first.
    config.data.orient = "register+test"
    config.loss.origin = 100.0

    config.model.dropout = 0.0  # It slows a short run far more than it helps.
    config.loss.diffusion = 20.0
    config.loss.max_time = 2e-3

    config.train.optimiser = "muon"
    config.train.checkpoint_every = 500
    config.train.stages = (
        stage(800, samples=384, k=48, learning_rate=2e-3),
        stage(300, samples=1024, k=128, learning_rate=1e-3),
    )
    config.train.steps = sum(each["steps"] for each in config.train.stages)

    config.eval.conversion = "nearest"
    config.eval.register = "coarse"
    config.eval.max_pairs = 400
    return config
