"""`match` on the pairs of a kind. Each source is first moved at random."""

import os
import tempfile
import time
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np

from syncdiff_jax import match

from .cutting import Cut, random_cut
from .specimens import Row, Run, Specimen, is_mirrored, moved, pair_names, specimen

# The shares of its area that each shape keeps.
_TARGET, _SOURCE = (0.6, 0.8), (0.7, 0.85)
# At unit area. Nobody could say whether a point this near a cut is there.
_MARGIN = 0.04
_GIVEN_LANDMARKS = 6


def whole(kind: Path) -> Iterator[Run]:
    for names in pair_names(kind):
        yield " ".join(names), partial(_whole, kind, *names)


def cut(kind: Path) -> Iterator[Run]:
    """A random plane cuts the target, and then both. Half the pairs are left open and half are capped."""
    for number, names in enumerate(pair_names(kind)):
        for index, which in enumerate(("target", "both")):
            yield f"{' '.join(names)} {which}", partial(_cut, kind, *names, which, (number + index) % 2 == 1)


def landmarks(kind: Path) -> Iterator[Run]:
    """Six random points of the truth are given, and the others are scored."""

    def run(*names: str) -> Row:
        (source, target), label = (specimen(kind, name) for name in names), " ".join([kind.name, *names])
        order = np.random.default_rng([zlib.crc32(label.encode()), 0]).permutation(len(source.truth))
        given, others = np.split(order, [_GIVEN_LANDMARKS])
        found = match(
            moved(source.mesh, label), target.mesh, landmarks=(source.truth[given], target.truth[given])
        )
        error = target.error(found.source_to_target[source.truth[others]], others)
        return {"error": error, "withheld": int(bool(found.warning))}

    for names in pair_names(kind):
        yield " ".join(names), partial(run, *names)


def pyfm(kind: Path) -> Iterator[Run]:
    """pyFM's functional maps on the pairs of `whole`."""
    from baselines import classical

    def run(*names: str) -> Row:
        source, target = (specimen(kind, name) for name in names)
        found = classical.pyfm(moved(source.mesh, " ".join([kind.name, *names])), target.mesh)
        return {"error": target.error(found[source.truth])}

    for names in pair_names(kind):
        yield " ".join(names), partial(run, *names)


def _whole(kind: Path, *names: str) -> Row:
    source, target = (specimen(kind, name) for name in names)
    given = moved(source.mesh, " ".join([kind.name, *names]))
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, SYNCDIFF_CACHE=cache):
        started, found = time.process_time(), match(given, target.mesh)
        seconds = time.process_time() - started
    return {
        "error": target.error(found.source_to_target[source.truth]),
        "withheld": int(bool(found.warning)),
        "wrong_side": int(found.mirrored != is_mirrored(kind, *names)),
        "seconds": seconds,
    }


def _cut(kind: Path, first: str, second: str, which: str, capped: bool) -> Row:
    source, target, label = (
        specimen(kind, first),
        specimen(kind, second),
        f"{kind.name} {first} {second} {which}",
    )
    rng = np.random.default_rng(zlib.crc32(label.encode()))
    theirs, ours = random_cut(target.mesh, rng, *_TARGET, capped), Cut.of(source.mesh)
    if which == "both":
        ours = random_cut(source.mesh, rng, *_SOURCE, capped)
    found = match(moved(ours.mesh, label, rescale=False), theirs.mesh)

    points = np.flatnonzero(np.isin(source.truth, ours.kept))
    vertices, is_shared = (
        np.searchsorted(ours.kept, source.truth[points]),
        np.isin(target.truth[points], theirs.kept),
    )
    # A match on a cap counts where the whole target is nearest to it.
    landed = target.nearest(theirs.mesh.vertices[found.source_to_target[vertices[is_shared]]])
    is_clear = (_is_clear(source, ours) & _is_clear(target, theirs))[points]
    is_called = found.source_overlap[vertices] <= 0.5
    return {
        "error": target.error(landed, points[is_shared]) if is_shared.any() else np.nan,
        "withheld": int(bool(found.warning)),
        "absent": np.sum(is_clear & ~is_shared),
        "absent_called_so": np.sum(is_clear & ~is_shared & is_called),
        "present": np.sum(is_clear & is_shared),
        "present_called_absent": np.sum(is_clear & is_shared & is_called),
    }


def _is_clear(shape: Specimen, piece: Cut) -> np.ndarray:
    gaps = np.linalg.norm(
        shape.mesh.vertices[shape.truth, None] - shape.mesh.vertices[piece.boundary], axis=2
    )
    return gaps.min(axis=1, initial=np.inf) > _MARGIN * shape.size
