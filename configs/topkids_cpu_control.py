"""TOPKIDS on a CPU without L_diff. It is tuned on its own, since `topkids_cpu` fails without that loss."""

from ml_collections import ConfigDict

from syncdiff_jax import get_setting


def get_config() -> ConfigDict:
    config = get_setting("scape_quick")
    config.name = "topkids_cpu_control"
    config.data.root = "data/TOPKIDS"
    config.data.train = config.data.test = "topkids"

    config.loss.diffusion = 0.0
    config.train.ignored_energies, config.train.starts = 48, 3
    config.eval.pck_max = 0.2
    return config
