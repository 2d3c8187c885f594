"""The runs behind `docs/results.md`, as `syncdiff` commands. `{runs}` is the folder of their workdirs."""

_NO_L_DIFF = "--config.loss.diffusion=0"
_SUBSET = "--config.eval.max_pairs=20"


def _train(setting: str, *flags: str) -> str:
    return " ".join(["train", f"--config={setting}", *flags])


def _evaluate(setting: str, weights: str, *flags: str) -> str:
    return " ".join(["evaluate", f"--config={setting}", f"--weights={weights}", *flags])


def _refined(method: str, steps: int) -> str:
    return f"--config.eval.refine={method} --config.eval.refine_steps={steps}"


COMMANDS = {
    **{f"faust_quick_{seed}": _train("faust_quick", f"--config.seed={seed}") for seed in range(3)},
    **{f"no_l_diff_{seed}": _train("faust_quick", f"--config.seed={seed}", _NO_L_DIFF) for seed in range(3)},
    "scape_quick": _train("scape_quick"),
    "faust_to_scape": _evaluate("scape", "{runs}/faust_quick_0"),
    "scape_to_faust": _evaluate("faust", "{runs}/scape_quick"),
    "humans_faust": _evaluate("humans", "humans"),
    "humans_scape": _evaluate("humans", "humans", "--config.data.test=scape"),
    **{
        f"refine_{method}": _evaluate("faust", "humans", _SUBSET, _refined(method, 3))
        for method in ("spectral", "zoomout", "diffusion")
    },
    "faust_300": _train("faust", "--config.train.steps=300"),
    "partial_cuts": _evaluate("shrec16_cuts_quick", "partial"),
    "partial_holes": _evaluate("shrec16_holes_quick", "partial"),
    "humans_cuts": _evaluate("shrec16_cuts_quick", "humans"),
    "humans_smal": _evaluate("smal_quick", "humans", _SUBSET),
    "humans_topkids": _evaluate("topkids_quick", "humans"),
    "demo": _train("demo"),
    "demo_mixed": _train("demo", "--config.train.mixed_precision=true"),
}
