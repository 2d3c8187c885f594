"""The runs behind `docs/results.md`, as `syncdiff` commands.

`{runs}` is the folder of their workdirs, and `{urssm}` is URSSM's published weights for TOPKIDS.
"""

from syncdiff_jax.cli.ablations import ABLATIONS

_NO_L_DIFF = "--config.loss.diffusion=0"
_HEAVY_L_DIFF = "--config.loss.diffusion=20"
_SUBSET = "--config.eval.max_pairs=20"
_ADAPTATION = "--config.eval.adapt_steps=10"
_NO_ADAPTATION = "--config.eval.adapt_steps=0"


def _train(setting: str, *flags: str) -> str:
    return " ".join(["train", f"--config={setting}", *flags])


def _evaluate(setting: str, weights: str, *flags: str) -> str:
    return " ".join(["evaluate", f"--config={setting}", f"--weights={weights}", *flags])


def _refined(method: str, steps: int) -> str:
    return f"--config.eval.refine={method} --config.eval.refine_steps={steps}"


def _further(steps: int, *flags: str) -> str:
    """Goes on from URSSM's weights on TOPKIDS, with the paper's losses on uncut meshes."""
    stages = f"[{{'steps':{steps},'samples':1024,'k':128,'learning_rate':5e-4}}]"
    start = "--config.train.initial_weights={urssm} --config.train.optimiser=muon --config.model.dropout=0"
    return _train("topkids", start, f"--config.train.stages={stages}", _NO_ADAPTATION, *flags)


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
    "topkids_quick": _train("topkids_quick"),
    "topkids_no_l_diff": _train("topkids_quick", _NO_L_DIFF),
    "smal_quick": _train("smal_quick"),
    "partial_cuts": _evaluate("shrec16_cuts_quick", "partial"),
    "partial_holes": _evaluate("shrec16_holes_quick", "partial"),
    "humans_topkids": _evaluate("topkids", "humans", _NO_ADAPTATION),
    "humans_smal": _evaluate("smal_quick", "humans", _SUBSET),
    "humans_cuts": _evaluate("shrec16_cuts_quick", "humans"),
    "humans_holes": _evaluate("shrec16_holes_quick", "humans"),
    "urssm_topkids": _evaluate("topkids", "{urssm}", _NO_ADAPTATION),
    "adapted_without": _evaluate("topkids", "{urssm}", _ADAPTATION, _NO_L_DIFF),
    "adapted_with": _evaluate("topkids", "{urssm}", _ADAPTATION),
    "further_without": _further(500, _NO_L_DIFF),
    "further_with": _further(500),
    "further_heavy": _further(500, _HEAVY_L_DIFF),
    **{
        f"ablation_{name}": _further(
            200,
            _HEAVY_L_DIFF,
            "--config.eval.max_pairs=8",
            *(f"--config.{key}={value}" for key, value in switches.items()),
        )
        for name, (_, switches, _) in ABLATIONS.items()
    },
    "demo": _train("demo"),
    "demo_mixed": _train("demo", "--config.train.mixed_precision=true"),
}
