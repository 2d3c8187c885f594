"""Users' names made safe to show, and tables in which they stay text."""

import csv
import io
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path

from syncdiff_jax.io.files import write_text

Cell = str | int | float


def printable(text: str) -> str:
    """Replaces control characters, and the surrogates that stand for a file name's undecodable bytes."""
    return "".join("\ufffd" if unicodedata.category(letter) in ("Cc", "Cs") else letter for letter in text)


def shortened(text: str, limit: int) -> str:
    """Printable text of at most `limit` characters. The middle goes, since names differ at their ends."""
    text = printable(text)
    kept = (limit - 1) // 2
    return text if len(text) <= limit else f"{text[:kept]}…{text[-kept:]}"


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
