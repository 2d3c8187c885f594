"""TOPKIDS on a CPU, and the recipe of the shipped weights `topkids`."""

from ml_collections import ConfigDict

from syncdiff_jax import default_config, stage


def get_config() -> ConfigDict:
    config = default_config()
    config.name = "topkids_quick"
    config.data.root = "data/TOPKIDS"
    config.data.train = config.data.test = "topkids"
    config.data.seam_angle = 30.0
    config.data.orient = "stages+test"  # One child stands on its head, and would be learnt upside down.

    # Merged limbs change WKS everywhere, and positions only where they touch.
    config.model.inputs = "xyzn"
    config.model.dropout = 0.0  # It slows a short run far more than it helps.
    config.loss.diffusion = 20.0
    config.loss.max_time = 2e-3

    config.train.optimiser = "muon"
    config.train.checkpoint_every = 500
    facing = {"turn_x": 15.0, "turn_y": 15.0, "turn_z": 35.0}
    config.train.stages = (
        stage(300, samples=512, k=64, learning_rate=2e-3, final_learning_rate=1.5e-3, **facing),
        stage(600, samples=512, k=64, learning_rate=1.5e-3, final_learning_rate=2e-4, **facing),
        stage(500, samples=1024, k=128, learning_rate=7e-4, **facing),
    )
    config.train.steps = sum(each["steps"] for each in config.train.stages)

    config.eval.conversion = "nearest"
    config.eval.register = "fine"
    config.eval.pck_max = 0.2
    return config
