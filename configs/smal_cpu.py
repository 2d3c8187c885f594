"""SMAL by species on a CPU, with the paper's input, encoder and losses."""

from ml_collections import ConfigDict

from syncdiff_jax import get_setting, stage


def get_config() -> ConfigDict:
    config = get_setting("faust_quick")
    config.name = "smal_cpu"
    config.data.root = "data/SMAL_r"
    config.data.train = config.data.test = "smal"

    # Different species are far from isometric, so the terms that ask for an isometry weigh less.
    config.loss.bijectivity = config.loss.orthogonality = 0.1
    config.loss.coupling = 0.5

    # WKS's low energies tell the species apart. An encoder that leans on them turns a hippo end for end.
    config.train.ignored_energies, config.train.jitter = 96, 0.3
    config.train.stages = (
        stage(500, samples=640, k=64, learning_rate=4e-3, final_learning_rate=2e-3, temperature=0.03),
        stage(600, samples=896, k=96, learning_rate=2.5e-3, final_learning_rate=5e-4),
        stage(150, samples=896, k=96, learning_rate=5e-4, ignored_energies=0),
    )
    config.train.steps = sum(each["steps"] for each in config.train.stages)

    config.eval.conversion = "nearest"
    config.eval.adapt_steps, config.eval.adapt_samples = 15, 768
    config.eval.pck_max = 0.2
    return config
