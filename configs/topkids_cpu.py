"""TOPKIDS on a CPU, with the paper's input, encoder and losses."""

from ml_collections import ConfigDict

from syncdiff_jax import get_setting, stage


def get_config() -> ConfigDict:
    config = get_setting("faust_quick")
    config.name = "topkids_cpu"
    config.data.root = "data/TOPKIDS"
    config.data.train = config.data.test = "topkids"

    # Merged limbs are far from isometric, so the terms that ask for an isometry weigh less.
    config.loss.bijectivity = config.loss.orthogonality = 0.1
    config.loss.coupling = 0.5

    # With few eigenfunctions, most runs exchange front and back on the children who stand upright.
    config.train.stages = (
        stage(450, samples=1280, k=160, learning_rate=4e-3, final_learning_rate=1e-3),
        stage(450, samples=1280, k=160, learning_rate=2e-3, jitter=0.1),
    )
    config.train.steps = sum(each["steps"] for each in config.train.stages)
    config.eval.pck_max = 0.2
    return config
