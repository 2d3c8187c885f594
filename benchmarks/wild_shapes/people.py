"""`match` on what only the shipped encoder can do: small parts of people, and hands of either side."""

import zlib
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from syncdiff_jax import Mesh, match
from syncdiff_jax.data.people.generator import Generator
from syncdiff_jax.geometry.resample.simplify import simplify

from .cutting import random_cut
from .specimens import Row, Run, Specimen, moved, pair_names, specimen

_HAND_PAIRS, _HAND_VERTICES, _SHARES, _SIZES = 20, 1200, (0.06, 0.53), (0.5, 2)


def parts(kind: Path) -> Iterator[Run]:
    """The source is a part of one person, at another size than the whole target."""

    def run(*names: str) -> Row:
        (source, target), label = (specimen(kind, name) for name in names), " ".join([kind.name, *names])
        rng = np.random.default_rng(zlib.crc32(label.encode()))
        share = rng.uniform(*_SHARES)
        part = random_cut(source.mesh, rng, 0.85 * share, 1.15 * share, False)
        given, points = (
            moved(part.mesh, label, rescale=False),
            np.flatnonzero(np.isin(source.truth, part.kept)),
        )
        size = target.size / source.size * np.exp(rng.uniform(*np.log(_SIZES)))
        found = match(Mesh(size * given.vertices, given.faces), target.mesh)
        matches = found.source_to_target[np.searchsorted(part.kept, source.truth[points])]
        return {"error": target.error(matches, points), "withheld": int(bool(found.warning)), "share": share}

    for names in pair_names(kind):
        yield " ".join(names), partial(run, *names)


def hands(_: Path) -> Iterator[Run]:
    """Generated from seeds that training does not use. Every other source is a right hand."""
    generator = cache(Generator)

    def run(number: int) -> Row:
        (source, origins), target = (generator().scan("hand", [number, side]) for side in (0, 1))
        # Generated hands share their triangles, which would make the task easier.
        remeshed = simplify(source, _HAND_VERTICES)[0]
        source, origins = remeshed, origins[KDTree(source.vertices).query(remeshed.vertices)[1]]
        if is_opposite := number % 2 == 1:
            source = Mesh(source.vertices * [-1, 1, 1], source.faces[:, ::-1])
        distances, truth = KDTree(target.origins).query(origins)
        found, shared = match(moved(source, str(number)), target.mesh), distances < 0.02
        return {
            "error": Specimen(Path(), target.mesh, truth[shared]).error(found.source_to_target[shared]),
            "withheld": int(bool(found.warning)),
            "wrong_side": int(found.mirrored != is_opposite),
        }

    for number in range(_HAND_PAIRS):
        yield f"{number:02}", partial(run, number)
