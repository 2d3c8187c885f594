"""Ground-truth files and lists of names."""

import os
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int

from syncdiff_jax.errors import InputError
from syncdiff_jax.io.lines import Lines
from syncdiff_jax.io.reading import decode, naming, read_bytes


def read_indices(path: str | os.PathLike[str]) -> Int[np.ndarray, " n"]:
    """Reads 1-based vertex indices, and returns them 0-based.

    The file has one column, one row, two columns "vertex match" (the matches are returned in the order of
    the vertices), or four columns "index x y z".
    """
    with naming(path):
        lines = Lines.of(decode(read_bytes(Path(path)))).without_heading()
        values, counts = lines.numbers()
        if not values.size:
            raise InputError("holds no indices")
        if (counts != counts[0]).any():
            row = np.argmax(counts != counts[0])
            raise lines.error(row, f"has {counts[row]} values, but line {lines.places[0]} has {counts[0]}")
        table = values.reshape(len(lines), -1)
        if len(table) == 1 or table.shape[1] == 1:
            return _zero_based(table, lines).ravel()
        if table.shape[1] == 2:
            return _ordered_matches(_zero_based(table, lines), lines)
        # Fractions tell coordinates from a table of indices.
        if table.shape[1] == 4 and (table[:, 1:] != np.floor(table[:, 1:])).any():
            return _zero_based(table[:, :1], lines).ravel()
        raise InputError(f"has {table.shape[1]} columns; expected one index a line, or `vertex match`")


def read_names(path: str | os.PathLike[str]) -> list[str]:
    """Reads one name a line, without blank lines or the spaces around a name."""
    with naming(path):
        text = decode(read_bytes(Path(path)))
        names = [name for line in text.split("\n") if (name := line.strip())]
        if not names:
            raise InputError("the file is empty")
        return names


def _zero_based(table: Float[np.ndarray, "rows columns"], lines: Lines) -> Int[np.ndarray, "rows columns"]:
    valid = (table >= 1) & (table <= 2**53) & (table == np.floor(table))
    if not valid.all():
        row, column = np.argwhere(~valid)[0]
        raise lines.error(row, f"{table[row, column]:.10g} is not an index: they are whole numbers from 1 up")
    return table.astype(np.int64) - 1


def _ordered_matches(pairs: Int[np.ndarray, "n 2"], lines: Lines) -> Int[np.ndarray, " n"]:
    order = np.argsort(pairs[:, 0], kind="stable")
    misplaced = pairs[order, 0] != np.arange(len(pairs))
    if misplaced.any():
        # Going on would shift every later match onto the wrong vertex.
        place = np.argmax(misplaced)
        if pairs[order[place], 0] < place:
            raise lines.error(order[place], f"vertex {place} is listed twice")
        raise InputError(f"vertex {place + 1} is missing from the first column")
    return pairs[order, 1]
