"""The paper's recipe for DT4D-H, tested within each class."""

from ml_collections import ConfigDict

from syncdiff_jax import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.name = "dt4d_intra"
    config.data.root = "data/DT4D_r"
    config.data.train = "dt4d_intra+dt4d_inter"
    config.data.test = "dt4d_intra"

    config.loss.max_time = 1e-4

    # The pairs depend on the data's lists of names, so the steps are counted when those are read.
    config.train.epochs = 10
    config.train.steps = 0

    config.eval.pck_max = 0.2
    return config
