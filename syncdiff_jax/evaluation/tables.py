"""The rows of `compare` as tables in Markdown and LaTeX."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from syncdiff_jax.io.sheets import markdown_table, markdown_text, printable

Row = dict[str, Any]

# Each measure's heading, its decimals, and how to find the best.
MEASURES = {
    "geodesic_error_x100": ("Error ×100", 2, min),
    "auc": ("AUC", 3, max),
    "coverage": ("Coverage", 2, max),
    "dirichlet_energy": ("Dirichlet energy", 1, min),
    "conformal_distortion": ("Conformal distortion", 2, min),
}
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
    "‡": r"$^\ddagger$",
    "†": r"$^\dagger$",
}


class _Cell(NamedTuple):
    text: str
    is_best: bool = False


def as_markdown(rows: list[Row]) -> str:
    def cells(line: list[_Cell]) -> list[str]:
        return [f"**{markdown_text(text)}**" if is_best else markdown_text(text) for text, is_best in line]

    tables = (markdown_table(cells(header), map(cells, body)) for header, *body in _tables(rows))
    return "\n".join([*tables, *(f"{markdown_text(note)}\n" for note in _notes(rows))])


def as_latex(rows: list[Row]) -> str:
    """Each table is a `tabular` that needs no package."""

    def line(cells: Iterable[_Cell]) -> str:
        texts = [("".join(_LATEX.get(c, c) for c in printable(text)), is_best) for text, is_best in cells]
        return " & ".join(rf"\textbf{{{text}}}" if is_best else text for text, is_best in texts) + r" \\"

    parts = [f"% {printable(note)}" for note in _notes(rows)]
    for header, *body in _tables(rows):
        parts += [rf"\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}", r"\hline", line(header), r"\hline"]
        parts += [*map(line, body), r"\hline", r"\end{tabular}", ""]
    return "\n".join(parts)


def _tables(rows: list[Row]) -> Iterator[list[list[_Cell]]]:
    """With several test sets, first the error with a column for each. Then every measure of each test set."""
    sets = {row["test_set"]: [each for each in rows if each["test_set"] == row["test_set"]] for row in rows}
    if len(sets) > 1:
        table = [[_Cell("Error ×100"), *map(_Cell, sets)]]
        for method in dict.fromkeys(row["method"] for row in rows):
            table.append([_Cell(method)])
            for alike in sets.values():
                row = next((row for row in alike if row["method"] == method), None)
                cell = _measure(row, alike, "geodesic_error_x100") if row else _Cell("")
                table[-1].append(cell._replace(text=cell.text + _marks(row)) if row else cell)
        yield table
    for name, alike in sets.items():
        header = [f"{name}, {alike[0]['pairs']} pairs", "Seeds", *(each[0] for each in MEASURES.values())]
        table = [list(map(_Cell, [*header, "Difference", "95% interval"]))]
        for row in alike:
            table.append([_Cell(row["method"] + _marks(row)), _Cell(str(row["seeds"]))])
            table[-1] += [_measure(row, alike, measure) for measure in MEASURES]
            table[-1] += [_signed(row["difference"]), _signed(row["difference_low"], row["difference_high"])]
        yield table


def _measure(row: Row, rivals: list[Row], name: str) -> _Cell:
    (_, decimals, best), value, deviation = MEASURES[name], row[name], row[f"{name}_std"]
    if value is None:
        return _Cell("")
    shown = [round(each[name], decimals) for each in rivals if each[name] is not None]
    text = f"{value:.{decimals}f}" + ("" if deviation is None else f" ± {deviation:.{decimals}f}")
    return _Cell(text, len(shown) > 1 and round(value, decimals) == best(shown))


def _signed(*values: float | None) -> _Cell:
    return _Cell(" to ".join(f"{value:+.2f}".replace("-", "−") for value in values if value is not None))


def _marks(row: Row) -> str:
    return " †" * bool(row["test_shapes_trained_on"]) + " ‡" * bool(row["additions"])


def _notes(rows: list[Row]) -> list[str]:
    notes = [
        "Mean ± standard deviation over seeds, with the best in bold. The difference is from the first "
        "row. Its interval covers seeds and test shapes, so trained methods need two seeds or more."
    ]
    notes += ["† Trained on some of the test shapes."] * any(row["test_shapes_trained_on"] for row in rows)
    added = dict.fromkeys((row["method"], row["additions"]) for row in rows if row["additions"])
    return notes + [
        f"‡ {method} is not the paper's method. It has: {additions}." for method, additions in added
    ]
