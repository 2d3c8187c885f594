"""The recipe of the shipped weights `humans_cropped`: people of any build, whole or cut, in any position."""

from ml_collections import ConfigDict

from syncdiff_jax import default_config, stage


def get_config() -> ConfigDict:
    config = default_config()
    config.name = "humans_cropped"
    config.data.root = "data"
    config.data.train, config.data.test = "faust+scape", "scape"
    config.data.eigenpairs = 128
    config.data.orient = "register"
    config.data.teacher = "humans"
    config.data.builds = 16
    config.data.crop_builds = True
    config.data.memory_gb = 9.0

    config.model.width = config.model.features = 96
    config.model.dropout = 0.0  # It slows a short run far more than it helps.
    config.loss.template = 100.0
    config.loss.bijectivity = config.loss.orthogonality = config.loss.coupling = config.loss.diffusion = 0.0

    config.train.optimiser = "quick_muon"
    config.train.spread_times = True
    config.train.jitter = 0.15
    # At twice this rate, a long run lets the diffusion times drift apart, and its loss rises again.
    config.train.stages = (stage(6000, samples=384, k=64, learning_rate=1.5e-3),)
    config.train.steps = sum(each["steps"] for each in config.train.stages)

    config.eval.conversion = "nearest"
    return config
