"""TOPKIDS on a CPU, with the paper's input, encoder and losses."""

from ml_collections import ConfigDict

from syncdiff_jax import get_setting, stage


def get_config() -> ConfigDict:
    config = get_setting("faust_quick")
    config.name = "topkids_cpu"
    config.data.root = "data/TOPKIDS"
    config.data.train = config.data.test = "topkids"
    config.model.width, config.model.features = 128, 256

    # Merged limbs are far from isometric, so the terms that ask for an isometry weigh less.
    config.loss.bijectivity = config.loss.orthogonality = 0.1
    config.loss.coupling = 0.5

    # WKS's low energies tell the poses apart. With them, many runs exchange front and back on the children
    # who stand upright, so they wait until the sides are settled. A sharp soft map settles those sooner.
    # A start that has settled them wrongly has a higher loss.
    config.train.ignored_energies, config.train.starts = 48, 3
    config.train.stages = (
        stage(500, samples=768, k=96, learning_rate=4e-3, final_learning_rate=1.5e-3, temperature=0.03),
        stage(600, samples=1024, k=128, learning_rate=2.5e-3, final_learning_rate=5e-4),
        stage(200, samples=1280, k=160, learning_rate=7e-4, jitter=0.1, ignored_energies=0),
    )
    config.train.steps = sum(each["steps"] for each in config.train.stages)
    config.eval.pck_max = 0.2
    return config
