"""Tables in which a user's names stay text."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path

from syncdiff_jax.io.files import write_text
from syncdiff_jax.io.printable import printable

Cell = str | int | float


def save_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Cell]]) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def cell(value: Cell) -> str:
        if not isinstance(value, str):
            return f"{value:.6g}" if isinstance(value, float) else str(value)
        text = printable(value)
        return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text

    stream = io.StringIO()
    csv.writer(stream, lineterminator="\n").writerows([header, *(map(cell, row) for row in rows)])
    write_text(path, stream.getvalue())


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """The cells are Markdown; pass a user's text through `markdown_text` first."""
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def markdown_text(text: str) -> str:
    return "".join(f"\\{letter}" if letter in "\\`*_[]<>|&~!#$" else letter for letter in printable(text))
