"""The tables of `docs/results.md`. Published figures are those printed in Cao, Lähner and Bernard 2024."""

from experiments import COMMANDS

from syncdiff_jax.cli.ablations import ABLATIONS
from syncdiff_jax.report.sheets import markdown_table

Record = dict[str, dict]

_NO_DATA, _NO_TIME = "not run: we lack the data", "not run: `partial` has seen both"
# The test; our run, or why there is none; the command of the paper's recipe; URSSM's figure; the paper's.
_PAPER = [
    ("FAUST", "humans_faust", "train --config faust", "1.6", "1.5"),
    ("SCAPE", "humans_scape", "train --config scape", "1.9", "1.8"),
    ("SHREC'19", _NO_DATA, "train --config shrec19", "4.6", "3.4"),
    ("TOPKIDS", "topkids_quick", "train --config topkids", "9.2", "5.4"),
    ("SMAL", "smal_quick", "train --config smal", "3.9", "3.6"),
    ("DT4D-H, intra-class", _NO_DATA, "train --config dt4d_intra", "0.9", "0.9"),
    ("DT4D-H, inter-class", _NO_DATA, "train --config dt4d_inter", "4.1", "3.9"),
    ("CUTS", "partial_cuts", "train --config shrec16_cuts", "3.2", "2.9"),
    ("HOLES", "partial_holes", "train --config shrec16_holes", "8.2", "8.1"),
    ("CUTS → HOLES", _NO_TIME, "evaluate --config shrec16_holes --weights runs/shrec16_cuts", "13.5", "13.0"),
    ("HOLES → CUTS", _NO_TIME, "evaluate --config shrec16_cuts --weights runs/shrec16_holes", "5.6", "4.9"),
]
_COLUMNS = {
    "Error": "geodesic_error_x100",
    "Distinct pairs": "distinct_geodesic_error_x100",
    "Unrefined": "unrefined_geodesic_error_x100",
    "Worst pair": "worst_pair_error_x100",
    "Mirrored pairs": "mirrored_pairs",
    "AUC": "auc",
    "Dirichlet": "dirichlet_energy",
    "Coverage": "coverage",
    "Round trip": "round_trip_error_x100",
    "Untrained": "untrained_geodesic_error_x100",
}
_SMOOTHNESS = ["Dirichlet", "Coverage", "Round trip"]


def tables(record: Record) -> dict[str, str]:
    def table(runs: dict[str, str], columns: list[str]) -> str:
        rows = [
            [label, *(_cell(record.get(name), column) for column in columns)] for label, name in runs.items()
        ]
        return markdown_table(["Run", *columns], rows)

    quick = {f"`faust_quick`, seed {seed}": f"faust_quick_{seed}" for seed in range(3)}
    quick |= {f"the same without L_diff, seed {seed}": f"no_l_diff_{seed}" for seed in range(3)}
    quick |= {
        "`scape_quick`": "scape_quick",
        "FAUST → SCAPE": "faust_to_scape",
        "SCAPE → FAUST": "scape_to_faust",
    }
    humans = {"on FAUST": "humans_faust", "on SCAPE": "humans_scape"}
    refined = {f"`{name}`": f"refine_{name}" for name in ("spectral", "zoomout", "diffusion")}
    others = {
        "`faust`, cut to 300 exact steps": "faust_300",
        "`topkids_quick` without L_diff": "topkids_no_l_diff",
        "`humans` on TOPKIDS": "humans_topkids",
        "`humans` on 20 pairs of SMAL": "humans_smal",
        "`humans` on CUTS": "humans_cuts",
        "`humans` on HOLES": "humans_holes",
        "`demo`": "demo",
        "`demo` in mixed precision": "demo_mixed",
    }
    ablations = [
        [label, _cell(record.get(f"ablation_{name}"), "Error"), str(paper), f"`ablation_{name}`"]
        for name, (label, _, paper) in ABLATIONS.items()
    ]
    claim = {
        "as published": "urssm_topkids",
        "10 exact adaptation steps, without L_diff": "adapted_without",
        "the same with L_diff": "adapted_with",
        "500 more sampled steps, without L_diff": "further_without",
        "500 more sampled steps, with L_diff": "further_with",
        "the same with L_diff at weight 20": "further_heavy",
    }
    return {
        "paper": markdown_table(
            [
                "Test",
                "Ours",
                "Our weights and their training",
                "URSSM",
                "The paper",
                "The paper's recipe: `syncdiff …`",
            ],
            [_paper_row(record, *row) for row in _PAPER],
        ),
        "humans": table(
            humans, ["Distinct pairs", "Unrefined", "Worst pair", "Mirrored pairs", "AUC", *_SMOOTHNESS]
        ),
        "quick": table(
            quick, ["Training", "Error", "Distinct pairs", "Worst pair", "Mirrored pairs", *_SMOOTHNESS]
        ),
        "refinement": table(refined, ["Unrefined", "Error", *_SMOOTHNESS]),
        "others": table(others, ["Training", "Error", "AUC", "Untrained"]),
        "ablations": markdown_table(["Loss", "Ours", "The paper", "Run"], ablations),
        "claim": table(claim, ["Error", "Worst pair", "Dirichlet"]),
    }


def _paper_row(record: Record, test: str, run: str, command: str, urssm: str, paper: str) -> list[str]:
    ours = [f"not run: `--run {run}`" if run in COMMANDS else run, ""]
    if run in record:
        weights = COMMANDS[run].partition("--weights=")[2].partition(" ")[0] or run
        ours = [_cell(record[run], "Error"), f"`{weights}`, {_cell(record[run], 'Training')}"]
    return [test, *ours, urssm, paper, f"`{command}`"]


def _cell(metrics: dict | None, column: str) -> str:
    if metrics is None:
        return "not run"
    if column == "Training":
        return f"{metrics['train_seconds'] / 60:.1f} min"
    value = metrics.get(_COLUMNS[column], "")
    return f"{value:.3f}" if isinstance(value, float) else str(value)
