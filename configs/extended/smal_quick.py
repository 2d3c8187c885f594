"""SMAL on a CPU, and the recipe of the shipped weights `smal_species`, which saw no test species."""

from ml_collections import ConfigDict

from syncdiff_jax import default_config, stage


def get_config() -> ConfigDict:
    config = default_config()
    config.name = "smal_quick"
    config.data.root = "data/SMAL_r"
    config.data.train = config.data.test = "smal"
    config.data.eigenpairs = 64

    # Five species are too few to learn from. So the training animals are registered to one of them,
    # without labels and without any trained weights, and each is then made over in many other builds.
    config.data.orient = "register"
    config.data.use_shipped = False
    config.data.builds = 24

    # WKS changes with the build, and an encoder that reads it knows only the species that it has seen.
    config.model.inputs = "upright"
    config.model.width = config.model.features = 96
    config.model.dropout = 0.0  # It slows a short run far more than it helps.

    config.loss.template = 100.0
    config.loss.bijectivity = config.loss.orthogonality = 0.0
    config.loss.coupling = 0.1
    config.loss.diffusion = 5.0
    config.loss.max_time = 2e-3

    config.train.optimiser = "quick_muon"
    config.train.spread_times = True
    config.train.checkpoint_every = 500
    upright = {"turn_x": 20.0, "turn_y": 180.0, "turn_z": 20.0}
    template_alone = {"coupling": 0.0, "diffusion": 0.0}
    config.train.stages = (
        stage(3000, samples=384, k=64, learning_rate=3e-3, **upright, **template_alone),
        stage(600, samples=640, k=64, learning_rate=4e-4, **upright),
    )
    config.train.steps = sum(each["steps"] for each in config.train.stages)

    config.eval.conversion = "nearest"
    config.eval.register = "coarse"
    config.eval.pck_max = 0.2
    return config
