"""The tables of `docs/results.md`. Published figures are those printed in Cao, Lähner and Bernard 2024."""

import numpy as np
from pages.runs import SEEDS, SMAL_SEEDS

from syncdiff_jax.cli.ablations import ABLATIONS
from syncdiff_jax.report.sheets import markdown_table

Record = dict[str, dict]
_FINAL, _OWN = "geodesic_error_x100", "unrefined_geodesic_error_x100"

# The test; our run and its weights; URSSM's figure; the paper's; how our protocol differs.
_PAPER = [
    ("FAUST", "humans_faust", "humans", "1.6", "1.5", "Trained on SCAPE and generated bodies too"),
    ("SCAPE", "humans_scape", "humans", "1.9", "1.8", "Trained on FAUST and generated bodies too"),
    ("TOPKIDS", "topkids", "topkids", "9.2", "5.4", "Positions as input, seams cut, a search for turns"),
    (
        "SMAL",
        "animals",
        "animals",
        "3.9",
        "3.6",
        "Not comparable: Donati's 32/17 split, in which every species is trained on",
    ),
    (
        "CUTS",
        "partial_cuts",
        "partial",
        "3.2",
        "2.9",
        "Not comparable: a held-out fifth of the training archive",
    ),
    ("HOLES", "partial_holes", "partial", "8.2", "8.1", "The same"),
]


def tables(record: Record, curves: dict[str, list[dict]]) -> dict[str, str]:
    def figures(name: str, *keys: str) -> list[str]:
        return [f"{record[name][key]:.2f}" for key in keys]

    def of_pairs(name: str, key: str) -> np.ndarray:
        return np.array(record[name]["each_pair"][key])

    paper = [
        [test, f"`{weights}`", *figures(run, _FINAL, _OWN), *rest] for test, run, weights, *rest in _PAPER
    ]
    claim = []
    for seed in SEEDS:
        runs = f"topkids_{seed}", f"no_topkids_{seed}"
        own, final = ([of_pairs(run, key) for run in runs] for key in (_OWN, _FINAL))
        sides = [
            [each.mean() for each in own],
            [np.median(each) for each in own],
            [each.mean() for each in final],
        ]
        gains = [f"{1 - each[0].mean() / each[1].mean():.0%}" for each in (own, final)]
        cells = [f"{one:.2f} / {other:.2f}" for one, other in sides]
        claim.append(
            [str(seed), *cells[:2], gains[0], f"{np.sum(own[0] < own[1])} of 25", cells[2], gains[1]]
        )
    ablations = []
    for name, (label, _, published) in ABLATIONS.items():
        run = {"full": "topkids_0", "a": "no_topkids_0"}.get(name, f"ablation_{name}")
        own = of_pairs(run, _OWN)
        ablations.append([label, f"{own.mean():.2f}", f"{np.median(own):.2f}", str(published)])
    quick = {f"`faust_quick`, seed {seed}": f"faust_quick_{seed}" for seed in SEEDS}
    quick |= {"`faust_quick` without L_diff": "no_faust_quick", "`scape_quick`": "scape_quick"}
    quick |= {f"FAUST → SCAPE, seed {seed}": f"faust_to_scape_{seed}" for seed in SEEDS}
    quick |= {"SCAPE → FAUST": "scape_to_faust"}
    quick |= {f"`smal_quick`, seed {seed}": f"smal_quick_{seed}" for seed in SMAL_SEEDS}
    quick |= {"`demo`": "demo", "`demo` in mixed precision": "demo_mixed"}
    columns = (_FINAL, "distinct_geodesic_error_x100", "worst_pair_error_x100")
    rows = [
        [
            label,
            f"{record[run]['train_seconds'] / 60:.1f} min",
            *(f"{record[run][key]:.3f}" for key in columns),
        ]
        for label, run in quick.items()
    ]
    curve = [
        [f"{each['step']:,}", f"{each['train_seconds'] / 60:.0f}", f"{each['error']:.3f}"]
        for each in curves["faust"]
    ]
    return {
        "partial_anew": " and ".join(figures("partial_anew", _FINAL, _OWN)),
        "curve": markdown_table(["Steps", "Minutes", "Error"], curve),
        "paper": markdown_table(
            ["Test", "Weights", "Ours", "Encoder alone", "URSSM", "The paper", "Our protocol"], paper
        ),
        "claim": markdown_table(
            ["Seed", "Mean", "Median", "Gain", "Pairs better", "Mean, registered", "Gain"], claim
        ),
        "ablations": markdown_table(["Loss", "Mean", "Median", "The paper"], ablations),
        "quick": markdown_table(["Run", "Training", "Error", "Distinct pairs", "Worst pair"], rows),
    }
