"""The recipe of the shipped weights `partial`: parts of known origin first, then the paper's losses too."""

from ml_collections import ConfigDict

from syncdiff_jax import default_config, stage


def get_config() -> ConfigDict:
    config = default_config()
    config.name = "partial"
    config.data.root = "data/SHREC16"
    # The real parts have poses that the generated ones lack, so each counts three times.
    config.data.train = "+".join(["shrec16_cuts+shrec16_holes"] * 3)
    config.data.test = "shrec16_cuts"
    # They are registered to their full shapes without labels, and without any trained weights.
    config.data.orient = "register+test"
    config.data.use_shipped = False
    config.data.parts = 80
    config.data.eigenpairs = 128

    config.model.inputs = "xyzn_wks"
    config.model.dropout = 0.0  # It slows a short run far more than it helps.
    config.loss.diffusion = 1.0
    config.loss.max_time = 2e-3
    config.loss.origin = 100.0
    config.loss.partial = True

    config.train.optimiser = "quick_muon"
    config.train.spread_times = True
    config.train.checkpoint_every = 500
    # SHREC'16 stands along z, and mostly faces one way. The paper's losses wait: they lock in a wrong map.
    upright = {"turn_x": 35.0, "turn_y": 35.0, "turn_z": 55.0}
    origins_alone = {"bijectivity": 0.0, "orthogonality": 0.0, "coupling": 0.0, "diffusion": 0.0}
    config.train.stages = (
        stage(2600, samples=384, k=48, learning_rate=2e-3, **upright, **origins_alone),
        stage(400, samples=768, k=96, learning_rate=3e-4, **upright),
    )
    config.train.steps = sum(each["steps"] for each in config.train.stages)

    config.eval.register = "judged"  # A few parts would land on the wrong end.
    config.eval.pck_max = 0.2
    return config
