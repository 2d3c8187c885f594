"""TOPKIDS again, from random weights, learning from the registered maps of the shipped `topkids`."""

from ml_collections import ConfigDict

from syncdiff_jax import get_setting, stage


def get_config() -> ConfigDict:
    config = get_setting("topkids_quick")
    config.name = "topkids_taught"
    config.data.orient = "register"
    config.data.teacher = "topkids"

    config.model.features = config.model.width
    config.loss.template = config.loss.origin = 100.0
    config.loss.bijectivity = config.loss.orthogonality = 0.0
    config.loss.coupling = 0.1
    config.loss.diffusion = 5.0

    config.train.optimiser = "quick_muon"
    config.train.spread_times = True
    facing = {"turn_x": 10.0, "turn_y": 10.0, "turn_z": 15.0}
    template_alone = {"origin": 0.0, "coupling": 0.0, "diffusion": 0.0}
    config.train.stages = (
        stage(1500, samples=640, k=64, learning_rate=3e-3, **facing, **template_alone),
        stage(600, samples=1024, k=128, learning_rate=7e-4, **facing),
    )
    config.train.steps = sum(each["steps"] for each in config.train.stages)

    config.eval.conversion = "spectral"
    return config
