"""The paper's pre-training on whole shapes, which `shrec16_cuts` and `shrec16_holes` start from."""

from ml_collections import ConfigDict

from syncdiff_jax import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.name = "shrec16_pretrain"
    config.data.root = "data"
    config.data.train = "smal+faust+scape+dt4d_intra"
    config.data.test = "faust"

    config.model.inputs = "xyz"

    # DT4D-H's pairs depend on its lists of names, so the steps are counted when those are read.
    config.train.epochs = 2
    config.train.steps = 0
    return config
