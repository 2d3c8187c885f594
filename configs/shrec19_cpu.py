"""Trains on FAUST and SCAPE on a CPU, by the paper's method, and tests on SHREC'19."""

from ml_collections import ConfigDict

from syncdiff_jax import get_setting, stage


def get_config() -> ConfigDict:
    config = get_setting("faust_quick")
    config.name = "shrec19_cpu"
    config.data.root = "data/SHREC19_r"
    config.data.train, config.data.test = "faust+scape+scape", "shrec19"

    # Both prepare the encoder for bodies that it has not seen.
    config.train.ignored_energies, config.train.jitter = 64, 0.25
    config.train.stages = (
        stage(600, samples=512, k=64, learning_rate=4e-3),
        stage(450, samples=1024, k=128, learning_rate=1.5e-3, final_learning_rate=4e-4),
        stage(100, samples=1024, k=128, learning_rate=4e-4, ignored_energies=0),
    )
    config.train.steps = sum(each["steps"] for each in config.train.stages)
    return config
