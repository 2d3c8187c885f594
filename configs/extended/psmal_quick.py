"""PSMAL on a CPU, and the recipe of the shipped weights `psmal`. It needs SMAL_r beside PARTIALSMAL."""

from ml_collections import ConfigDict

from syncdiff_jax import get_setting, stage


def get_config() -> ConfigDict:
    config = get_setting("smal_quick")
    config.name = "psmal_quick"
    config.data.root = "data/PARTIALSMAL"
    config.data.train, config.data.test = "smal_species", "psmal"
    config.data.builds = 70
    config.data.cut_builds = True
    config.data.memory_gb = 6.0

    config.loss.slack = 1e-4
    config.loss.overlap = 20.0

    upright = {"turn_x": 20.0, "turn_y": 180.0, "turn_z": 20.0}
    template_alone = {"coupling": 0.0, "diffusion": 0.0, "overlap": 0.0}
    config.train.stages = (
        stage(5000, samples=320, k=64, learning_rate=3e-3, **upright, **template_alone),
        stage(1500, samples=320, k=48, learning_rate=6e-4, **upright),
    )
    config.train.steps = sum(each["steps"] for each in config.train.stages)

    config.eval.headings = 4
    return config
