"""The lines of a mesh file as numbers, a block at a time, with errors that name the line."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
from jaxtyping import Float, Int

from syncdiff_jax.errors import InputError
from syncdiff_jax.io.reading import WINDOWS_NAN, text_blocks

_HEADER_LINES = 4096
_COMMENT = re.compile(r"#[^\n]*")
_DECIMAL_COMMA = re.compile(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?")


@dataclass(frozen=True, eq=False)
class Lines:
    """A file's lines without comments, padding or blank lines, and their 1-based places in it."""

    texts: list[str]
    places: Int[np.ndarray, " lines"]

    @staticmethod
    def of(text: str, first_place: int = 1) -> "Lines":
        if "#" in text or "(" in text:
            # Read as a comment, the end of `-1.#IND` would leave the number -1.
            text = _COMMENT.sub("", WINDOWS_NAN.sub("nan", text))
        texts = list(map(str.strip, text.split("\n")))
        filled = np.fromiter(map(bool, texts), bool, len(texts))
        return Lines(list(filter(None, texts)), np.flatnonzero(filled) + first_place)

    def __len__(self) -> int:
        return len(self.texts)

    def __getitem__(self, rows: slice) -> "Lines":
        return Lines(self.texts[rows], self.places[rows])

    def error(self, row: int | np.integer, cause: str) -> InputError:
        return InputError(f"line {self.places[row]}: {cause}")

    def numbers(
        self, *, decimal_comma: bool = False
    ) -> tuple[Float[np.ndarray, " values"], Int[np.ndarray, " rows"]]:
        """All the numbers in order, and how many of them each line holds."""
        if not self.texts:
            return np.empty(0), np.empty(0, np.int64)
        try:
            table = np.loadtxt(self.texts, ndmin=2, comments=None)
            if len(table) == len(self):
                return table.ravel(), np.full(len(table), table.shape[1])
        except ValueError:
            pass
        rows = [_fields(text, decimal_comma) for text in self.texts]
        counts = np.fromiter(map(len, rows), np.int64, len(rows))
        try:
            return np.fromiter(map(float, chain.from_iterable(rows)), float, counts.sum()), counts
        except ValueError:
            row, word = next((i, w) for i, words in enumerate(rows) for w in words if not _is_number(w))
            raise self.error(row, f"{word[:30]!r} is not a number") from None

    def vertex_table(self) -> Float[np.ndarray, "n columns"]:
        """The numbers that every line has: x, y and z, and then any normals or colours."""
        values, counts = self.numbers(decimal_comma=True)
        if (counts < 3).any():
            row = np.argmax(counts < 3)
            raise self.error(row, f"a vertex needs 3 coordinates, not {counts[row]}; is the file cut short?")
        width = counts.min() if len(counts) else 3
        if (counts == width).all():
            return values.reshape(-1, width)
        return values[starts(counts)[:, None] + np.arange(width)]


class LineStream:
    """A file's lines in order, of which only a block is in memory at a time."""

    def __init__(self, data: bytes) -> None:
        self._blocks = line_blocks(data)
        self._ahead = Lines.of("")

    def peek(self) -> Lines:
        """The next lines, enough for any header. They stay to be taken."""
        while len(self._ahead) < _HEADER_LINES and (block := next(self._blocks, None)):
            self._ahead = Lines(self._ahead.texts + block.texts, np.r_[self._ahead.places, block.places])
        return self._ahead

    def skip(self, count: int) -> None:
        self._ahead = self.peek()[count:]

    def take(self, count: int) -> Iterator[Lines]:
        """The next `count` lines, or as many as there are, in blocks."""
        while count and (block := self.peek()[:count]):
            self.skip(len(block))
            count -= len(block)
            yield block


def line_blocks(data: bytes) -> Iterator[Lines]:
    place = 1
    for text in text_blocks(data):
        if lines := Lines.of(text, place):
            yield lines
        place += text.count("\n")


def vertex_table(blocks: Iterable[Lines]) -> Float[np.ndarray, "n columns"]:
    return joined([block.vertex_table() for block in blocks])


def joined(tables: list[np.ndarray]) -> Float[np.ndarray, "n columns"]:
    """The columns that all these tables of vertices have."""
    width = min((table.shape[1] for table in tables), default=3)
    return np.concatenate([np.empty((0, width)), *(table[:, :width] for table in tables)])


def starts(counts: Int[np.ndarray, " rows"]) -> Int[np.ndarray, " rows"]:
    """Where each row begins when rows of these lengths are laid end to end."""
    return np.cumsum(counts) - counts


def spans(first: Int[np.ndarray, " rows"], counts: Int[np.ndarray, " rows"]) -> Int[np.ndarray, " total"]:
    """The ranges from `first` to `first + counts`, laid end to end."""
    return np.repeat(first - starts(counts), counts) + np.arange(counts.sum())


def _fields(text: str, decimal_comma: bool) -> Sequence[str]:
    if "," not in text and ";" not in text and '"' not in text:
        return text.split()
    words = text.replace(";", " ").replace('"', " ").split()
    if decimal_comma and len(words) >= 3 and all(map(_DECIMAL_COMMA.fullmatch, words)):
        return [word.replace(",", ".") for word in words]
    return " ".join(words).replace(",", " ").split()


def _is_number(word: str) -> bool:
    try:
        float(word.strip('"'))
    except ValueError:
        return False
    return True
