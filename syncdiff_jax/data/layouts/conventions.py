"""Ground truth in a user's own folder, whose files may count from 0 or 1 and run in either direction.

A wrong reading pairs unrelated vertices, so it shows in how much the correspondence distorts distances.
"""

import logging
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from syncdiff_jax.data.dataset import Entry, StoredTruth, Truth
from syncdiff_jax.data.layouts.finding import TruthFiles
from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.load import load_mesh
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.io.lists import IndexFile, read_index_file

# One reading beats another if that has so many times its distortion, and they tie below the second factor.
CLEARLY, HARDLY = 1.5, 1.05
# Above this distortion, a correspondence is hardly better than chance.
_NONSENSE = 0.8
# With n points, chance alone makes two distortions differ by up to about this share over √n.
_NOISE = 1.5
_PAIRS, _POINTS, _NEIGHBOURS = 12, 1000, 6

_log = logging.getLogger(__name__)


class _Reading(NamedTuple):
    is_inverse: bool
    base: int


_DOCUMENTED = _Reading(False, 1)


def distortion(x: Float[np.ndarray, "p 3"], y: Float[np.ndarray, "p 3"]) -> float:
    """How much distances to neighbours differ on the two shapes: 0 for a similarity, and 1 by chance."""
    placed = np.isfinite(x).all(axis=1) & np.isfinite(y).all(axis=1)
    if placed.sum() < 3:
        return np.nan
    x, y = (each[placed] / (np.sqrt(each[placed].var(axis=0).sum()) or 1) for each in (x, y))
    rng, found, by_chance = np.random.default_rng(0), 0.0, 1e-12
    rows = rng.permutation(len(x))[:_POINTS]
    for start, end in ((x, y), (y, x)):
        lengths, near = KDTree(start).query(start[rows], min(_NEIGHBOURS + 1, len(x)))
        anywhere = end[rng.integers(len(x), size=(2, 10, *near.shape))]
        found += np.abs(np.linalg.norm(end[near] - end[rows, None], axis=-1) - lengths)[:, 1:].mean()
        by_chance += np.abs(np.linalg.norm(anywhere[0] - anywhere[1], axis=-1) - lengths)[..., 1:].mean()
    return found / by_chance


class FolderTruth(StoredTruth):
    """A file for each mesh, which links it to a template, or one for each pair, from Y to X.

    Args:
        direction, base: a config's `data.truth` and `data.index_base`.
    """

    def __init__(
        self,
        entries: Sequence[Entry],
        pairs: Int[np.ndarray, "pairs 2"],
        files: TruthFiles,
        direction: str,
        base: str,
    ) -> None:
        self._entries, self._pairs, self._paths, self._per_pair = entries, pairs, files.paths, files.per_pair
        self._candidates = [
            _Reading(is_inverse, first)
            for is_inverse in (False, True)
            for first in (1, 0)
            if direction in ("auto", "inverse" if is_inverse else "forward") and base in ("auto", str(first))
        ]
        self._counts: Sequence[int] = ()
        self._mesh = lru_cache(2 * _PAIRS)(self._load)

    def __call__(self, pair: int | np.integer) -> Truth:
        return self._truth(int(pair), self._reading)

    def check(self, vertex_counts: Sequence[int]) -> None:
        self._counts = vertex_counts
        for pair in range(len(self._pairs)):
            if not len(self(pair).x):
                x, y = (self._entries[mesh].name for mesh in self._pairs[pair])
                raise InputError(f"{self._files_of(pair)[-1].path}: names no point that {x} and {y} share")

    def _load(self, mesh: int) -> Mesh:
        return load_mesh(self._entries[mesh].path)

    @cached_property
    def _files(self) -> list[IndexFile]:
        return [read_index_file(path) for path in self._paths]

    def _files_of(self, pair: int) -> list[IndexFile]:
        return [self._files[pair]] if self._per_pair else [self._files[mesh] for mesh in self._pairs[pair]]

    def _roles(self, file: int, reading: _Reading) -> tuple[int | None, int | None]:
        """The mesh that a file has rows for, and the one that it points into. None is the template."""
        into, rows = self._pairs[file].tolist() if self._per_pair else (file, None)
        return (into, rows) if reading.is_inverse else (rows, into)

    def _size(self, file: IndexFile, mesh: int) -> int:
        return self._counts[mesh] if file.weights is None else len(self._mesh(mesh).faces)

    def _links(self, index: int, reading: _Reading) -> Int[np.ndarray, "2 points"]:
        """What a file pairs, the template or Y first. Rows without a match or out of range are left out."""
        file, (rows, into) = self._files[index], self._roles(index, reading)
        starts = np.arange(len(file)) if file.keys is None else file.keys - reading.base
        ends = file.indices - reading.base * (into is not None)
        kept = (ends >= 0) & (into is None or ends < self._size(file, into))
        kept &= rows is None or (starts >= 0) & (starts < self._counts[rows])
        starts, ends = starts[kept], ends[kept]
        if file.weights is not None and into is not None:
            ends = self._mesh(into).faces[ends, file.weights[kept].argmax(axis=1)]
        return np.stack([ends, starts] if reading.is_inverse else [starts, ends])

    def _truth(self, pair: int, reading: _Reading) -> Truth:
        if self._per_pair:
            return Truth(*self._links(pair, reading)[::-1])
        (points_x, x), (points_y, y) = (self._links(mesh, reading) for mesh in self._pairs[pair])
        _, on_x, on_y = np.intersect1d(points_x, points_y, return_indices=True)
        return Truth(x[on_x], y[on_y])

    def _misfit(self, reading: _Reading) -> InputError | None:
        """Why the files have the wrong lengths or columns for a reading."""
        for index, file in enumerate(self._files):
            rows, into = self._roles(index, reading)
            if into is None and (file.weights is not None or file.positions is not None):
                return InputError(f"{file.path}: gives places on a template whose mesh is not known")
            if rows is not None and file.keys is None and len(file) != self._counts[rows]:
                vertices = f"{self._counts[rows]} vertices in {self._entries[rows].path}"
                return InputError(f"{file.path}: has {len(file)} lines, but there are {vertices}")
        if not self._per_pair and not reading.is_inverse:
            lengths = np.array([len(file) if file.keys is None else 0 for file in self._files])
            if len(odd := self._pairs[np.ptp(lengths[self._pairs], axis=1) > 0]):
                # The file that differs from the most others gets the blame.
                own = np.bincount(odd.ravel()).argmax()
                file, other = self._files[own], self._files[odd[odd[:, 0] == own][0, 1]]
                return InputError(f"{file.path}: has {len(file)} lines, but {other.path} has {len(other)}")
        return None

    def _stray(self, reading: _Reading) -> InputError | None:
        """An index that is out of range in a reading."""
        for index, file in enumerate(self._files):
            rows, into = self._roles(index, reading)
            for column, mesh in ((file.keys, rows), (file.indices, into)):
                if column is None or mesh is None:
                    continue
                size = self._counts[mesh] if column is file.keys else self._size(file, mesh)
                if (
                    wrong := (column != -1) & ((column < reading.base) | (column >= reading.base + size))
                ).any():
                    cause = f"{self._entries[mesh].path} has {reading.base} to {size - 1 + reading.base}"
                    return file.error(wrong.argmax(), f"holds the index {column[wrong][0]}, but {cause}")
        return None

    def _distortion(self, reading: _Reading) -> tuple[float, int]:
        """Its mean over some pairs, and the number of points that this rests on."""
        pairs = self._pairs
        distinct = np.flatnonzero(pairs[:, 0] != pairs[:, 1] if self._per_pair else pairs[:, 0] < pairs[:, 1])
        found, points = [], 0
        for pair in np.random.default_rng(0).permutation(distinct)[:_PAIRS]:
            truth, (x, y) = self._truth(pair, reading), map(self._mesh, pairs[pair].tolist())
            found.append(distortion(x.vertices[truth.x], y.vertices[truth.y]))
            points += len(truth.x)
        return float(np.nanmean(found)) if np.isfinite(found).any() else np.nan, points

    @cached_property
    def _reading(self) -> _Reading:
        self._counts = self._counts or [len(self._mesh(mesh).vertices) for mesh in range(len(self._entries))]
        readings = [each for each in self._candidates if not self._misfit(each)]
        if not readings:
            raise self._misfit(self._candidates[0]) or AssertionError
        # A template's points are only labels, so nothing depends on where they start.
        if not self._per_pair and all(file.keys is None for file in self._files):
            readings = [each for each in readings if not each.is_inverse or each == self._candidates[-1]]
        if (into := self._roles(0, readings[0])[1]) is not None and self._files[0].positions is not None:
            shown = self._files[0].base_on(self._mesh(into).vertices)
            readings = [each for each in readings if each.base == shown] or readings
        usable = [each for each in readings if not self._stray(each)]
        if not usable:
            raise self._stray(readings[0]) or AssertionError
        reading = (
            usable[0] if len(readings) == 1 or usable == [_DOCUMENTED] else self._choose(readings, usable)
        )
        if reading != _DOCUMENTED and len(self._candidates) > 1:
            how = "in the inverse direction" if reading.is_inverse else f"as counting from {reading.base}"
            _log.warning("%s: the ground truth is read %s, as its files show", self._paths[0].parent, how)
        self._mesh.cache_clear()
        return reading

    def _choose(self, readings: list[_Reading], usable: list[_Reading]) -> _Reading:
        """The usual reading must beat the others by more than chance would, and any other clearly."""
        usual = usable[0]
        # Meshes of one topology share one list, and then any reading pairs a vertex with itself.
        if not self._per_pair and all(
            self._counts[x] == self._counts[y]
            and np.array_equal(self._files[x].indices, self._files[y].indices)
            for x, y in self._pairs
        ):
            return usual
        measured = {each: self._distortion(each) for each in readings}
        scores = {each: score for each, (score, _) in measured.items()}
        noise = _NOISE / np.sqrt(max(measured[usual][1], 1))
        is_unbeaten = not any(HARDLY * score < scores[usual] for score in scores.values())
        rivals = [scores[each] for each in usable if each != usual and each.is_inverse == usual.is_inverse]
        is_ahead = scores[usual] < _NONSENSE and all((1 + noise) * scores[usual] < each for each in rivals)
        if is_unbeaten and (is_ahead or len(usable) == 1):
            return usual
        best = min(scores, key=scores.__getitem__)
        if all((CLEARLY + 2 * noise) * scores[best] < scores[each] for each in usable if each != best):
            if stray := self._stray(best):
                raise stray
            return best
        unsettled = []
        if len({each.base for each in readings}) > 1:
            unsettled.append("whether they count from 0 or from 1: set --config.data.index_base=0 or 1")
        if len({each.is_inverse for each in readings}) > 1:
            unsettled.append("which way they map: set --config.data.truth=forward or inverse")
        causes = "; nor ".join(unsettled)
        raise InputError(f"{self._paths[0].parent}: the ground-truth files do not show {causes}")
