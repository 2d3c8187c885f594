"""FAUST alone, in about ten minutes on a CPU, for an encoder that suits other bodies too."""

from ml_collections import ConfigDict

from syncdiff_jax import get_setting, stage


def get_config() -> ConfigDict:
    config = get_setting("faust_quick")
    config.name = "faust_long"
    config.train.jitter = 0.2
    config.train.stages = (
        stage(1500, samples=512, k=64, learning_rate=4e-3),
        stage(900, samples=1024, k=128, learning_rate=1.5e-3),
        stage(150, samples=2048, k=200, learning_rate=3e-4),
    )
    config.train.steps = sum(each["steps"] for each in config.train.stages)
    return config
