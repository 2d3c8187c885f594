"""From a split's entries to prepared meshes, and their operators into the disk cache."""

import hashlib
import logging
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

import jax
from threadpoolctl import threadpool_limits

from syncdiff_jax.choices import MAX_VERTICES
from syncdiff_jax.data.dataset import Entry
from syncdiff_jax.geometry.cache import has_entry
from syncdiff_jax.geometry.load import load_mesh
from syncdiff_jax.geometry.memory import Memory
from syncdiff_jax.geometry.operators import EIGENPAIRS, surface_area
from syncdiff_jax.geometry.prepared import Prepared, Spectrum, prepare
from syncdiff_jax.geometry.surface import Surface, clean_surface, untouched_surface
from syncdiff_jax.runtime import in_threads, progress, worker_count

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Preparation:
    """How a data set's meshes are prepared. `max_vertices` holds for those that are repaired."""

    eigenpairs: int = EIGENPAIRS
    max_vertices: int = MAX_VERTICES
    seam_angle: float = 0.0


def prepare_entries(
    entries: Iterable[Entry], preparation: Preparation, memory: Memory
) -> tuple[Prepared, ...]:
    """Reads every mesh file once, for its size and content key, and keeps what `memory` has room for."""

    @cache
    def area_of(path: Path) -> float:
        return surface_area(load_mesh(path))

    def prepare_entry(entry: Entry) -> Prepared:
        read = partial(
            memory.get, (entry, preparation), partial(_surface_of, entry, preparation.max_vertices)
        )
        surface = read()
        if surface.summary:
            _log.info("%s: %s", entry.path, surface.summary)
        area = 1.0 if entry.generated else area_of(entry.scale_from) if entry.scale_from else entry.area
        spectrum = Spectrum(preparation.eigenpairs, area, preparation.seam_angle)
        return prepare(str(entry.path), surface, spectrum, memory, read)

    return tuple(in_threads(prepare_entry, entries))


def preprocess(shapes: Iterable[Prepared]) -> None:
    """Fills the disk cache in parallel. Each process takes a share, and makes up for any gap on first use."""
    if missing := _missing(shapes):
        with threadpool_limits(1):
            list(progress(in_threads(_fill, missing), desc="preprocessing", total=len(missing), unit="mesh"))


@contextmanager
def preprocessing_meanwhile(shapes: Sequence[Prepared]) -> Iterator[None]:
    """Fills the cache on all cores but one meanwhile. A mesh that fails here fails again on use."""
    pool = ThreadPoolExecutor(max(worker_count() - 1, 1))
    for shape in _missing(shapes):
        pool.submit(_fill, shape)
    try:
        yield
    finally:
        pool.shutdown(cancel_futures=True)


def with_eigenpairs(
    shapes: Sequence[Prepared], count: int, besides: Sequence[Prepared]
) -> tuple[Prepared, ...]:
    """Computing only `count` of them, but for the meshes that are needed whole `besides`."""
    whole = {shape.key for shape in besides}
    return tuple(s if s.key in whole else replace(s, eigenpairs=min(count, s.eigenpairs)) for s in shapes)


def _missing(shapes: Iterable[Prepared]) -> list[Prepared]:
    distinct = list({shape.cache_key: shape for shape in shapes}.values())
    share = distinct[jax.process_index() :: jax.process_count()]
    return [shape for shape in share if not has_entry(shape.cache_key)]


def _fill(shape: Prepared) -> None:
    _ = shape.operators


def fingerprint(entries: Sequence[Entry], shapes: Sequence[Prepared]) -> str:
    """What a checkpoint knows its training meshes by."""
    # Generated parts follow from the rest, but for rounding that differs between machines.
    keys = (shape.key for entry, shape in zip(entries, shapes, strict=True) if not entry.generated)
    return hashlib.sha256("".join(keys).encode()).hexdigest()[:16]


def _surface_of(entry: Entry, max_vertices: int) -> Surface:
    mesh = entry.generated.mesh if entry.generated else load_mesh(entry.path)
    return clean_surface(mesh, str(entry.path), max_vertices) if entry.repair else untouched_surface(mesh)
