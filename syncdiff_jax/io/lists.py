"""Lists of vertex indices, such as ground truth and maps, and lists of names."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int

from syncdiff_jax.errors import InputError
from syncdiff_jax.io.meshes.mat import read_variables
from syncdiff_jax.io.reading import decode, naming, npy_array, read_bytes
from syncdiff_jax.io.tables import read_table


@dataclass(frozen=True, eq=False)
class IndexFile:
    """A file's indices as they are written, whichever number they count from. −1 is no match.

    Attributes:
        lines: where each stands in the file, from 1.
        keys: the first column, where each row says what it belongs to.
        weights: barycentric, in which case the indices are of faces.
        positions: the coordinates that the file gives beside each index.
    """

    path: Path
    indices: Int[np.ndarray, " n"]
    lines: Int[np.ndarray, " n"]
    keys: Int[np.ndarray, " n"] | None = None
    weights: Float[np.ndarray, "n 3"] | None = None
    positions: Float[np.ndarray, "n 3"] | None = None

    def __len__(self) -> int:
        return len(self.indices)

    def error(self, row: int | np.integer, cause: str) -> InputError:
        return InputError(f"{self.path}: line {self.lines[row]}: {cause}")

    @np.errstate(all="ignore")
    def base_on(self, vertices: Float[np.ndarray, "v 3"]) -> int | None:
        """0 or 1, if the coordinates show which the indices count from."""
        if self.positions is None:
            return None
        gaps = [
            np.median(np.abs(vertices.take(self.indices - base, 0, mode="clip") - self.positions).sum(axis=1))
            for base in (0, 1)
        ]
        return int(np.argmin(gaps)) if 5 * min(gaps) < max(gaps) else None

    def counted_from(self, base: int) -> Int[np.ndarray, " n"]:
        """The 0-based vertices, in the order of the first column if there is one."""
        if self.weights is not None:
            raise InputError(f"{self.path}: holds faces and barycentric weights, where vertices are expected")
        if (self.indices < base).any():
            row = np.argmax(self.indices < base)
            raise self.error(row, f"{self.indices[row]} is not an index: in this file they count from {base}")
        if self.keys is None:
            return self.indices - base
        order = np.argsort(self.keys, kind="stable")
        if (misplaced := self.keys[order] != base + np.arange(len(order))).any():
            # Going on would shift every later match onto the wrong vertex.
            place = np.argmax(misplaced)
            if place and self.keys[order[place]] < base + place:
                raise self.error(order[place], f"vertex {self.keys[order[place]]} is listed twice")
            raise InputError(f"{self.path}: vertex {base + place} is missing from the first column")
        return self.indices[order] - base


@np.errstate(all="ignore")  # A damaged cell may be infinite.
def read_index_file(path: Path) -> IndexFile:
    """One row or column of indices, or the columns `key index`, `index x y z` or `[key] face u v w`."""
    with naming(path):
        table, lines = _numbers(path)
        if len(table) == 1 and (table == np.floor(table)).all():
            table, lines = table.T, np.repeat(lines, table.size)
        count = table.shape[1] - 3 * (table.shape[1] > 2)
        whole, rest = table[:, :count], table[:, count:]
        are_weights = rest.size > 0 and rest.min() > -1e-2 and np.allclose(rest.sum(axis=1), 1, atol=2e-2)
        # Fractions tell coordinates from a table of indices.
        if count not in (1, 2) or (
            rest.size and not are_weights and (count == 2 or (rest == np.floor(rest)).all())
        ):
            raise InputError(
                f"has {table.shape[1]} columns; expected one index a line, `vertex match`, "
                "`index x y z` or `face u v w`"
            )
        if not (valid := (whole >= -1) & (whole <= 2**53) & (whole == np.floor(whole))).all():
            row, column = np.argwhere(~valid)[0]
            raise InputError(f"line {lines[row]}: {whole[row, column]:.10g} is no vertex index")
    *keys, indices = whole.T.astype(np.int64)
    weights, positions = (rest, None) if are_weights else (None, rest if rest.size else None)
    return IndexFile(path, indices, lines, keys[0] if keys else None, weights, positions)


def _numbers(path: Path) -> tuple[Float[np.ndarray, "rows columns"], Int[np.ndarray, " rows"]]:
    data, suffix = read_bytes(path), path.suffix.lower()
    if suffix == ".mat":
        # SHREC'20 numbers its markers, since no animal has them all.
        columns = [np.ravel(read_variables(data).get(name, [])) for name in ("points", "verts")]
        if not 0 < len(columns[0]) == len(columns[1]):
            raise InputError("has no `points` and `verts` of one length, as SHREC'20's ground truth does")
        array = np.column_stack(columns)
    elif suffix == ".npy":
        array = np.atleast_1d(npy_array(data))
    else:
        table = read_table(data)
        is_used = (table.cells != "").any(axis=0)
        is_used[: len(table.names)] |= np.array(list(map(bool, table.names)), bool)[: len(is_used)]
        return table.numbers(np.flatnonzero(is_used).tolist()), table.places
    if array.dtype.kind not in "iuf" or not array.size:
        raise InputError("holds no indices")
    return array.reshape(len(array), -1).astype(float), np.arange(1, len(array) + 1)


def read_indices(path: str | os.PathLike[str]) -> Int[np.ndarray, " n"]:
    """Reads 1-based vertex indices, and returns them 0-based."""
    return read_index_file(Path(path)).counted_from(1)


def read_names(path: str | os.PathLike[str]) -> list[str]:
    """Reads one name a line, without blank lines or the spaces around a name."""
    with naming(path):
        text = decode(read_bytes(Path(path)))
        names = [name for line in text.split("\n") if (name := line.strip())]
        if not names:
            raise InputError("the file is empty")
        return names
