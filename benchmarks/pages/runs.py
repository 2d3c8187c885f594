"""The runs behind `docs/results.md`, as `syncdiff` commands. `{runs}` holds their workdirs."""

from syncdiff_jax.cli.ablations import ABLATIONS

SEEDS, SMAL_SEEDS = range(3), range(2)


def _train(setting: str, *flags: str) -> str:
    return " ".join(["train", f"--config={setting}", *flags])


def _evaluate(setting: str, weights: str, *flags: str) -> str:
    return " ".join(["evaluate", f"--config={setting}", f"--weights={weights}", *flags])


COMMANDS = {
    **{f"faust_quick_{seed}": _train("faust_quick", f"--config.seed={seed}") for seed in SEEDS},
    "no_faust_quick": _train("faust_quick", "--config.loss.diffusion=0"),
    "scape_quick": _train("scape_quick"),
    **{f"faust_to_scape_{seed}": _evaluate("scape", f"{{runs}}/faust_quick_{seed}") for seed in SEEDS},
    "scape_to_faust": _evaluate("faust", "{runs}/scape_quick"),
    **{
        f"smal_quick_{seed}": _train("smal_quick", f"--config.seed={seed}", "--config.eval.register=none")
        for seed in SMAL_SEEDS
    },
    "humans_faust": _evaluate("humans_varied", "humans"),
    "humans_scape": _evaluate("humans_varied", "humans", "--config.data.test=scape"),
    "topkids": _evaluate("topkids_quick", "topkids"),
    "animals": _evaluate("smal_quick", "animals"),
    "partial_anew": _train("partial"),
    "partial_cuts": _evaluate("shrec16_cuts_quick", "partial"),
    "partial_holes": _evaluate("shrec16_holes_quick", "partial"),
    **{f"topkids_{seed}": _train("topkids_quick", f"--config.seed={seed}") for seed in SEEDS},
    **{
        f"no_topkids_{seed}": _train("topkids_quick", f"--config.seed={seed}", "--config.loss.diffusion=0")
        for seed in SEEDS
    },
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
