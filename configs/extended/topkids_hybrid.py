"""TOPKIDS with the Laplacian and the elastic basis together, and with L_diff. It reads no label."""

from ml_collections import ConfigDict

from syncdiff_jax import get_setting, stage


def get_config() -> ConfigDict:
    config = get_setting("faust_quick")
    config.name = "topkids_hybrid"
    config.data.root = "data/TOPKIDS"
    config.data.train = config.data.test = "topkids"
    config.data.elastic = 128

    # With WKS it does nearly as well here, but on SMAL exchanges the ends of a species that it has not seen.
    config.model.inputs = "extrinsic"

    config.loss.hybrid = 1.0
    config.loss.diffusion = 2.0
    config.loss.bijectivity = config.loss.orthogonality = config.loss.coupling = 0.0

    # Early in training, L_diff draws some poses back to front, so it waits until the maps are roughly right.
    config.train.stages = (
        stage(400, samples=768, k=64, learning_rate=4e-3, final_learning_rate=2e-3, diffusion=0.0),
        stage(900, samples=1024, k=96, learning_rate=3e-3, jitter=0.1),
    )
    config.train.steps = sum(each["steps"] for each in config.train.stages)

    config.eval.hybrid_steps = 3
    config.eval.pck_max = 0.2
    return config
