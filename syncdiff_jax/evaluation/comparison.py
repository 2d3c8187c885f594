"""`compare`: runs to one table and one plot."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import stdtrit

from syncdiff_jax.errors import InputError
from syncdiff_jax.evaluation.pictures.plots import plot_pck
from syncdiff_jax.evaluation.runs import Run, by_method, check_same_pairs, pair_errors, read_run
from syncdiff_jax.io.files import write_text
from syncdiff_jax.io.ownership import OutputFolder
from syncdiff_jax.io.printable import printable
from syncdiff_jax.io.sheets import markdown_table, markdown_text, save_csv

Row = dict[str, Any]

_FILES = ("table.md", "table.csv", "table.tex", "pck.png")
_HEADER = ("Method", "Seeds", "Error ×100", "AUC", "Difference", "95% interval")
_TRAINED_ON = "† Trained on some of the test shapes."
_LATEX = {letter: f"\\{letter}" for letter in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    "±": r"$\pm$",
    "×": r"$\times$",
    "−": "$-$",
    "†": r"$^\dagger$",
}


def compare(runs: Iterable[str | Path], out: str | Path) -> list[Row]:
    """Writes `table.md`, `table.csv`, `table.tex` and `pck.png` to `out`, and returns the CSV's rows.

    Runs that differ only in their seed make one row, with their mean and standard deviation. `difference`
    is the mean over pairs of the error less the first row's, with Student's 95% interval over pairs.
    """
    sources = [runs] if isinstance(runs, str | os.PathLike) else runs
    read = list({run.folder.resolve(): run for run in map(read_run, sources)}.values())
    if not read:
        raise InputError("there is no run to compare")
    check_same_pairs(read)
    folder = OutputFolder(Path(out).expanduser(), "compare")
    folder.check(_FILES)
    methods = by_method(read)
    baseline = next(iter(methods.values()))
    rows = [_row(label, seeds, baseline) for label, seeds in methods.items()]
    curves = {
        label: np.mean([run.metrics["pck"]["shares"] for run in seeds], axis=0)
        for label, seeds in methods.items()
    }
    with folder.writing() as scratch:
        write_text(scratch / "table.md", as_markdown(rows))
        write_text(scratch / "table.tex", _as_latex(rows))
        save_csv(
            scratch / "table.csv",
            list(rows[0]),
            [["" if v is None else v for v in row.values()] for row in rows],
        )
        title = f"{rows[0]['pairs']} pairs of {read[0].metrics['config'].get('data.test', 'the test set')}"
        plot_pck(scratch / "pck.png", read[0].metrics["pck"]["thresholds"], curves, title)
    return rows


def as_markdown(rows: list[Row]) -> str:
    cells = [[markdown_text(label), *figures] for label, *figures in map(_cells, rows)]
    return f"{markdown_table(_HEADER, cells)}\n{_caption(rows)}\n"


def _row(label: str, seeds: list[Run], baseline: list[Run]) -> Row:
    row: Row = {"method": label, "seeds": len(seeds), "pairs": len(seeds[0].errors)}
    for name in ("geodesic_error_x100", "auc"):
        values = [run.metrics[name] for run in seeds]
        row |= {
            name: float(np.mean(values)),
            f"{name}_std": float(np.std(values, ddof=1)) if values[1:] else None,
        }
    row |= dict.fromkeys(("difference", "difference_low", "difference_high"))
    if seeds is not baseline:
        differences = pair_errors(seeds) - pair_errors(baseline)
        row["difference"] = mean = float(differences.mean())
        if (count := len(differences)) > 1:
            reach = float(stdtrit(count - 1, 0.975) * differences.std(ddof=1) / count**0.5)
            row |= {"difference_low": mean - reach, "difference_high": mean + reach}
    return row | {"test_shapes_trained_on": seeds[0].metrics.get("test_shapes_trained_on")}


def _cells(row: Row) -> list[str]:
    def spread(name: str) -> str:
        deviation = row[f"{name}_std"]
        return f"{row[name]:.3f}" + ("" if deviation is None else f" ± {deviation:.3f}")

    def signed(*names: str) -> str:
        return " to ".join(f"{row[name]:+.3f}".replace("-", "−") for name in names if row[name] is not None)

    label = row["method"] + " †" * bool(row["test_shapes_trained_on"])
    figures = spread("geodesic_error_x100"), spread("auc")
    return [
        label,
        str(row["seeds"]),
        *figures,
        signed("difference"),
        signed("difference_low", "difference_high"),
    ]


def _caption(rows: list[Row]) -> str:
    caption = (
        f"{rows[0]['pairs']} pairs. Mean ± standard deviation over seeds. The difference in error "
        "from the first row is paired, and its interval is over pairs."
    )
    return f"{caption} {_TRAINED_ON}" if any(row["test_shapes_trained_on"] for row in rows) else caption


def _as_latex(rows: list[Row]) -> str:
    """A `tabular` that needs no package."""

    def line(cells: Iterable[str]) -> str:
        return " & ".join("".join(_LATEX.get(c, c) for c in printable(cell)) for cell in cells) + r" \\"

    body = [line(_HEADER), r"\hline", *map(line, map(_cells, rows))]
    parts = [f"% {_caption(rows)}", r"\begin{tabular}{lrrrrr}", r"\hline", *body, r"\hline", r"\end{tabular}"]
    return "\n".join(parts) + "\n"
