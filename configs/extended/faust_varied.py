"""Goes on from a run of `faust_quick`, on variants of FAUST's bodies, so that it holds on other people."""

from ml_collections import ConfigDict

from syncdiff_jax import get_setting, stage


def get_config() -> ConfigDict:
    config = get_setting("faust_quick")
    config.name = "faust_varied"
    config.data.mirror = False
    config.data.variants = 3

    # The first run is its own teacher, so no other shapes reach it through shipped weights.
    config.data.orient = "register"
    config.data.teacher = config.train.initial_weights = "runs/faust_quick"
    config.loss.origin = 100.0

    config.train.stages = (
        stage(1000, samples=512, k=64, learning_rate=1.5e-3, final_learning_rate=6e-4),
        stage(700, samples=1024, k=128, learning_rate=7e-4, final_learning_rate=2e-4),
        stage(300, samples=2048, k=128, learning_rate=3e-4),
    )
    config.train.steps = sum(each["steps"] for each in config.train.stages)
    return config
