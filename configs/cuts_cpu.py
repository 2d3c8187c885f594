"""SHREC'16's shapes with cuts on a CPU, with the paper's input, encoder and losses, but no pre-training."""

from ml_collections import ConfigDict

from syncdiff_jax import get_setting, stage


def get_config() -> ConfigDict:
    config = get_setting("faust_quick")
    config.name = "cuts_cpu"
    config.data.root = "data/SHREC16"
    config.data.train = config.data.test = "shrec16_cuts"
    config.data.mirror = False
    config.model.inputs = "xyz"
    config.loss.partial = True

    config.train.stages = (
        stage(1200, samples=512, k=64, learning_rate=4e-3, final_learning_rate=1e-3, turn_y=0.0),
        stage(400, samples=1024, k=96, learning_rate=1.5e-3, turn_y=0.0),
    )
    config.train.steps = sum(each["steps"] for each in config.train.stages)
    config.eval.pck_max = 0.2
    return config
