"""FAUST with four pairs a step, as we would run it on a GPU. Two CPU cores manage it too."""

from ml_collections import ConfigDict

from syncdiff_jax import get_setting, stage


def get_config() -> ConfigDict:
    config = get_setting("faust_quick")
    config.name = "faust_batched"

    config.data.mirror, config.train.jitter = False, 0.05
    config.train.batch_size = 4
    config.train.stages = (
        stage(240, samples=512, k=64, learning_rate=4e-3),
        stage(120, samples=1024, k=96, learning_rate=1.5e-3),
    )
    config.train.steps = sum(each["steps"] for each in config.train.stages)
    return config
