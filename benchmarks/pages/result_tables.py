"""The tables of `docs/results.md`. Published figures are those printed in Cao, Lähner and Bernard 2024."""

import numpy as np
from pages.runs import SEEDS

from syncdiff_jax.cli.ablations import ABLATIONS
from syncdiff_jax.io.sheets import markdown_table

Record = dict[str, dict]
_FINAL, _OWN, _IOU = "geodesic_error_x100", "unrefined_geodesic_error_x100", "overlap_iou_x100"


def tables(record: Record, curves: dict[str, list[dict]]) -> dict[str, str]:
    curve = [
        [f"{each['step']:,}", f"{each['train_seconds'] / 60:.0f}", f"{each['error']:.3f}"]
        for each in curves["faust"]
    ]
    return {
        **_benchmarks(record),
        **_ablations(record),
        "claim": _claim(record),
        "quick": _quick(record),
        "curve": markdown_table(["Steps", "Minutes", "Error"], curve),
    }


def _benchmarks(record: Record) -> dict[str, str]:
    def cell(run: str, key: str = _OWN) -> str:
        """One run's figure, or the mean of a recipe's seeds with each of them."""
        digits = 1 if key == _IOU else 2
        if run in record or not run:
            return f"{record[run][key]:.{digits}f}" if run else ""
        values = [record[f"{run}_{seed}"][key] for seed in SEEDS]
        return f"{np.mean(values):.{digits}f} ({', '.join(f'{value:.{digits}f}' for value in values)})"

    def row(label: str, *runs: str, key: str = _OWN) -> list[str]:
        return [label, *(cell(run, key) for run in runs)]

    def both(*runs: str) -> list[str]:
        return [f"{cell(run)} / {cell(run, _FINAL)}" if run else "" for run in runs]

    humans = "humans_faust", "humans_scape"
    rows = {
        "humans": [
            ["", "FAUST", "SCAPE", "SHREC'19"],
            ["URSSM", "1.6", "1.9", "4.6"],
            ["The paper", "1.5", "1.8", "3.4"],
            row("URSSM's weights for FAUST and SCAPE together, scored here", "", "", "urssm_shrec19"),
            row("`humans`, encoder alone", *humans, "humans_shrec19"),
            row("`humans`, registered", *humans, "", key=_FINAL),
            row("`humans_cropped`, encoder alone", "", "humans_cropped", ""),
        ],
        "cross": [
            ["Encoder alone", "FAUST", "SCAPE"],
            row("`faust_quick`", "faust_quick", "faust_to_scape"),
            row("`faust_varied`, which goes on from it", "faust_varied", "varied_to_scape"),
            row("`scape_quick`", "scape_to_faust", "scape_quick"),
        ],
        "topkids": [
            ["", "TOPKIDS"],
            ["URSSM", "9.2"],
            ["The paper", "5.4"],
            row("`topkids`, encoder alone", "topkids"),
            row("`topkids`, registered", "topkids", key=_FINAL),
            row("`topkids_taught`, encoder alone", "topkids_taught"),
            row("`topkids_taught`, registered", "topkids_taught", key=_FINAL),
        ],
        "wks": [
            ["With WKS, and no seams or turns", "TOPKIDS"],
            row("Without L_diff", "no_wks_topkids"),
            row("With L_diff, at the paper's weight and T", "wks_topkids"),
        ],
        "smal": [
            ["", "SMAL by species", "DT4D-H within classes", "DT4D-H across classes"],
            ["URSSM", "3.9", "0.9", "4.1"],
            ["The paper", "3.6", "0.9", "3.9"],
            row("`smal_quick`, encoder alone", "smal_quick", "", ""),
            row("The same without L_diff", "no_smal_quick", "", ""),
            row("`smal_quick`, registered", "smal_quick", "", "", key=_FINAL),
        ],
        "shrec16": [
            ["Trained on → tested on", "CUTS → CUTS", "CUTS → HOLES", "HOLES → CUTS", "HOLES → HOLES"],
            ["URSSM", "3.2", "13.5", "5.6", "8.2"],
            ["The paper", "2.9", "13.0", "4.9", "8.1"],
            ["`shrec16_…_quick`", *both("cuts_quick", "cuts_to_holes", "holes_to_cuts", "holes_quick")],
            row("`partial`, trained on both, encoder alone", "partial", "", "", "partial_holes"),
            row("The same, registered", "partial", "", "", "partial_holes", key=_FINAL),
        ],
        "psmal": [
            ["", "Labels in training", "Overlap IoU × 100", "Error, encoder alone", "Error, registered"],
            ["DPFM, with positions / DINOv2", "yes", "67.0 / 73.7", "", ""],
            ["EchoMatch, with positions / DINOv2", "yes", "72.7 / 84.8", "", ""],
            ["EchoMatch with GeoLoRA", "yes", "85.4", "4.3", ""],
            ["`psmal_quick`", "no", *(cell("psmal_quick", key) for key in (_IOU, _OWN, _FINAL))],
            ["The same without L_diff", "no", *(cell("no_psmal_quick", key) for key in (_IOU, _OWN, _FINAL))],
        ],
    }
    found = {name: markdown_table(header, body) for name, (header, *body) in rows.items()}
    return found | {"animals": both("animals")[0]}


def _of_pairs(record: Record, name: str, key: str) -> np.ndarray:
    return np.array(record[name]["each_pair"][key])


def _claim(record: Record) -> str:
    rows = []
    for seed in SEEDS:
        runs = f"topkids_{seed}", f"no_topkids_{seed}"
        own, final = ([_of_pairs(record, run, key) for run in runs] for key in (_OWN, _FINAL))
        sides = [map(np.mean, own), map(np.median, own), map(np.mean, final)]
        gains = [f"{1 - each[0].mean() / each[1].mean():.0%}" for each in (own, final)]
        cells = [f"{one:.2f} / {other:.2f}" for one, other in sides]
        rows.append([str(seed), *cells[:2], gains[0], f"{np.sum(own[0] < own[1])} of 25", cells[2], gains[1]])
    return markdown_table(
        ["Seed", "Mean", "Median", "Gain", "Pairs better", "Mean, registered", "Gain"], rows
    )


def _ablations(record: Record) -> dict[str, str]:
    rows: dict[str, list[list[str]]] = {"ablations": [], "times": []}
    for name, (label, _, published) in ABLATIONS.items():
        own = _of_pairs(
            record, {"full": "topkids_0", "a": "no_topkids_0"}.get(name, f"ablation_{name}"), _OWN
        )
        cells = [label, f"{own.mean():.2f}", f"{np.median(own):.2f}", str(published)]
        rows["times" if label.startswith("T =") else "ablations"].append(cells)
    return {
        name: markdown_table(["Loss", "Mean", "Median", "The paper"], each) for name, each in rows.items()
    }


def _quick(record: Record) -> str:
    runs = {
        "`faust_quick` without L_diff": "no_faust_quick",
        "`demo`": "demo",
        "`demo` in mixed precision": "demo_mixed",
    }
    columns = (_FINAL, "distinct_geodesic_error_x100", "worst_pair_error_x100")
    rows = [[label, *(f"{record[run][key]:.3f}" for key in columns)] for label, run in runs.items()]
    return markdown_table(["Run", "Error", "Distinct pairs", "Worst pair"], rows)
