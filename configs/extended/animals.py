"""The recipe of the shipped weights `animals`, which saw every species of SMAL."""

from ml_collections import ConfigDict

from syncdiff_jax import default_config, stage


def get_config() -> ConfigDict:
    config = default_config()
    config.name = "animals"
    config.data.root = "data/SMAL_r"
    config.data.train = config.data.test = "smal_mixed"
    config.data.orient = "align"

    config.model.inputs = "xyzn_wks"
    config.model.dropout = 0.0  # It slows a short run far more than it helps.
    config.loss.diffusion = 20.0
    config.loss.max_time = 1e-4

    config.train.optimiser = "muon"
    config.train.checkpoint_every = 500
    config.train.jitter = 0.12
    # An animal's ends are easily swapped. So the shapes are aligned, and their headings vary a little more in
    # each stage. After a jump to any heading, the encoder goes on telling the ends apart by position alone.
    sway = {"turn_x": 20.0, "turn_z": 20.0}
    config.train.stages = (
        stage(250, samples=384, k=48, learning_rate=2e-3, final_learning_rate=1e-3, turn_y=20.0, **sway),
        stage(150, samples=384, k=48, final_learning_rate=5e-4, turn_y=60.0, **sway),
        stage(250, samples=384, k=48, final_learning_rate=5e-4, turn_y=100.0, **sway),
        stage(350, samples=384, k=48, final_learning_rate=5e-4, turn_y=140.0, **sway),
        stage(300, samples=384, k=48, final_learning_rate=5e-4, turn_y=180.0, **sway),
        stage(500, samples=1024, k=128, learning_rate=7e-4, turn_y=180.0, **sway),
    )
    config.train.steps = sum(each["steps"] for each in config.train.stages)

    config.eval.conversion = "nearest"
    config.eval.register = "coarse"
    config.eval.pck_max = 0.2
    return config
