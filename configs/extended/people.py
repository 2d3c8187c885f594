"""The recipe of the shipped weights `people`. Generated shapes supervise it, and it reads no benchmark."""

from ml_collections import ConfigDict

from syncdiff_jax import default_config, stage


def get_config() -> ConfigDict:
    config = default_config()
    config.name = "people"
    config.data.train = config.data.test = "people"
    config.data.eigenpairs = 128
    config.data.memory_gb = 15.0

    config.model.inputs = "extrinsic_wks"
    config.model.blocks, config.model.features = 6, 128
    config.model.dropout = 0.0  # It slows a short run far more than it helps.

    config.loss.template = 100.0
    config.loss.origin = 10.0
    config.loss.bijectivity = config.loss.orthogonality = 0.01
    config.loss.coupling = 0.05
    config.loss.diffusion = 1.0
    config.loss.max_time = 2e-3

    config.train.optimiser = "decayed_muon"
    config.train.batch_size = 4
    config.train.spread_times = True
    config.train.jitter = 0.1
    # WKS's low energies change the most where limbs merge or a part is missing.
    config.train.ignored_energies = 64
    labels_alone = {"bijectivity": 0.0, "orthogonality": 0.0, "coupling": 0.0, "diffusion": 0.0}
    config.train.stages = (
        stage(9200, samples=512, k=96, learning_rate=2e-3, final_learning_rate=1.5e-4, **labels_alone),
        stage(550, samples=1024, k=96, learning_rate=2.5e-4, final_learning_rate=3e-5, jitter=0.05),
    )
    config.train.steps = sum(each["steps"] for each in config.train.stages)
    return config
