"""The paper's recipe for partial shapes with cuts. Run `shrec16_pretrain` first."""

from ml_collections import ConfigDict

from syncdiff_jax import get_setting, stage


def get_config() -> ConfigDict:
    config = get_setting("faust")
    config.name = "shrec16_cuts"
    config.data.root = "data/SHREC16"
    config.data.train = config.data.test = "shrec16_cuts"
    config.model.inputs = "xyz"
    config.loss.partial = True

    config.train.steps = 1000 * 120  # Epochs times training pairs.
    config.train.stages = (stage(config.train.steps),)
    config.train.initial_weights = "runs/shrec16_pretrain"

    config.eval.adapt_steps = 25
    config.eval.pck_max = 0.2
    return config
