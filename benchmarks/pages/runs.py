"""The runs behind `docs/results.md`, as `syncdiff` commands. `{runs}` holds their workdirs."""

from syncdiff_jax.cli.ablations import ABLATIONS

SEEDS = range(3)
_BY_SPECIES = "--config.data.train=smal_species --config.data.test=smal_species"
_NO_DIFFUSION, _ENCODER_ALONE = "--config.loss.diffusion=0", "--config.eval.register=none"
_AS_THE_PAPER = (
    "--config.model.inputs=wks --config.data.seam_angle=0 --config.data.orient=none "
    f"--config.loss.diffusion=1 --config.loss.max_time=0.01 {_ENCODER_ALONE}"
)
_SHREC19 = "--config.data.root={data}/SHREC19_d --config.eval.adapt_steps=0"


def _train(setting: str, *flags: str) -> str:
    return " ".join(["train", f"--config={setting}", *flags])


def _evaluate(setting: str, weights: str, *flags: str) -> str:
    return " ".join(["evaluate", f"--config={setting}", f"--weights={weights}", *flags])


def _seeds(name: str, setting: str, *flags: str, seeds: range = SEEDS) -> dict[str, str]:
    return {f"{name}_{seed}": _train(setting, f"--config.seed={seed}", *flags) for seed in seeds}


COMMANDS = {
    **_seeds("faust_quick", "faust_quick"),
    "no_faust_quick": _train("faust_quick", _NO_DIFFUSION),
    "scape_quick": _train("scape_quick"),
    **{f"faust_to_scape_{seed}": _evaluate("scape", f"{{runs}}/faust_quick_{seed}") for seed in SEEDS},
    **{
        f"faust_varied_{seed}": _train(
            "faust_varied",
            f"--config.seed={seed}",
            *(
                f"--config.{key}={{runs}}/faust_quick_{seed}"
                for key in ("data.teacher", "train.initial_weights")
            ),
        )
        for seed in SEEDS
    },
    **{f"varied_to_scape_{seed}": _evaluate("scape", f"{{runs}}/faust_varied_{seed}") for seed in SEEDS},
    "scape_to_faust": _evaluate("faust", "{runs}/scape_quick"),
    "humans_first": _train("humans"),
    "humans_anew": _train("humans_varied", "--config.train.initial_weights={runs}/humans_first"),
    "humans_faust": _evaluate("humans_varied", "humans"),
    "humans_scape": _evaluate("humans_varied", "humans", "--config.data.test=scape"),
    "humans_shrec19": _evaluate(
        "humans_varied", "humans", "--config.data.test=shrec19", _SHREC19, _ENCODER_ALONE
    ),
    "humans_cropped": _train("humans_cropped"),
    "urssm_shrec19": _evaluate("shrec19", "{data}/reference/urssm_faust_scape.pth", _SHREC19),
    **_seeds("smal_quick", "smal_quick", _BY_SPECIES),
    **_seeds("no_smal_quick", "smal_quick", _BY_SPECIES, _NO_DIFFUSION, _ENCODER_ALONE),
    **_seeds("psmal_quick", "psmal_quick"),
    **_seeds("no_psmal_quick", "psmal_quick", _NO_DIFFUSION),
    "animals": _evaluate("animals", "animals"),
    **_seeds("animals", "animals", _ENCODER_ALONE, seeds=range(2)),
    **_seeds("partial", "partial"),
    **{
        f"partial_holes_{seed}": _evaluate("shrec16_holes_quick", f"{{runs}}/partial_{seed}")
        for seed in SEEDS
    },
    "cuts_quick": _train("shrec16_cuts_quick"),
    "holes_quick": _train("shrec16_holes_quick"),
    "cuts_to_holes": _evaluate("shrec16_holes_quick", "{runs}/cuts_quick"),
    "holes_to_cuts": _evaluate("shrec16_cuts_quick", "{runs}/holes_quick"),
    "topkids": _evaluate("topkids_quick", "topkids"),
    **_seeds("topkids", "topkids_quick"),
    **_seeds("no_topkids", "topkids_quick", _NO_DIFFUSION),
    **_seeds("topkids_taught", "topkids_taught"),
    **_seeds("wks_topkids", "topkids_quick", _AS_THE_PAPER),
    **_seeds("no_wks_topkids", "topkids_quick", _AS_THE_PAPER.replace("diffusion=1", "diffusion=0")),
    **{
        f"ablation_{name}": _train(
            "topkids_quick", *(f"--config.{key}={value}" for key, value in switches.items())
        )
        for name, (_, switches, _) in ABLATIONS.items()
        if name not in ("full", "a")
    },
    "demo": _train("demo"),
    "demo_mixed": _train("demo", "--config.train.mixed_precision=true"),
}

# For each recipe: the runs that make it anew, and the recorded runs that the last of those is held to.
GUARDED = {
    "humans": (["humans_first", "humans_anew"], ["humans_faust"]),
    "animals": (["animals_0"], ["animals", "animals_0", "animals_1"]),
    "humans_cropped": (["humans_cropped"], ["humans_cropped"]),
    "faust_varied": (["faust_quick_0", "faust_varied_0"], [f"faust_varied_{seed}" for seed in SEEDS]),
    **{
        name: ([f"{runs}_0"], [f"{runs}_{seed}" for seed in SEEDS])
        for name, runs in (
            ("partial", "partial"),
            ("topkids", "topkids"),
            ("topkids_taught", "topkids_taught"),
            ("smal_species", "smal_quick"),
            ("psmal", "psmal_quick"),
            ("faust_quick", "faust_quick"),
        )
    },
}
