"""The recipe of the shipped weights `humans`: it goes on from a run of `humans`, on more varied bodies."""

from ml_collections import ConfigDict

from syncdiff_jax import get_setting, stage


def get_config() -> ConfigDict:
    config = get_setting("humans")
    config.name = "humans_varied"
    config.data.train = "faust+scape+scape+scape+demo"
    config.data.variants = 5
    config.data.memory_gb = 9.0

    # Registration is more exact than the encoder that starts it, so the encoder can learn from its maps.
    config.data.orient = "register"
    config.loss.origin = 100.0

    config.train.initial_weights = "runs/humans"
    config.train.stages = (
        stage(2500, samples=512, k=64, learning_rate=7e-4, final_learning_rate=3e-4),
        stage(3000, samples=1024, k=128, learning_rate=4e-4),
        stage(400, samples=2048, k=200, learning_rate=1e-4, final_learning_rate=1e-5),
    )
    config.train.steps = sum(each["steps"] for each in config.train.stages)

    config.eval.refine = "none"
    config.eval.register = "fine"
    return config
