"""From a split's entries to prepared meshes, and their operators into the disk cache."""

import hashlib
import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

import jax
from threadpoolctl import threadpool_limits

from syncdiff_jax.choices import MAX_VERTICES
from syncdiff_jax.data.dataset import Entry
from syncdiff_jax.geometry.cache import entry_path
from syncdiff_jax.geometry.memory import Memory
from syncdiff_jax.geometry.operators import EIGENPAIRS, surface_area
from syncdiff_jax.geometry.prepared import Prepared, Spectrum, prepare
from syncdiff_jax.mesh import load_mesh
from syncdiff_jax.mesh.surface import Surface, clean_surface, untouched_surface
from syncdiff_jax.runtime import in_threads, progress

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
    """Reads every mesh file once, for its size and content key, and keeps none of them."""

    @cache
    def area_of(path: Path) -> float:
        return surface_area(load_mesh(path))

    def prepare_entry(entry: Entry) -> Prepared:
        read = partial(_surface_of, entry, preparation.max_vertices)
        surface = read()
        if surface.summary:
            _log.info("%s: %s", entry.path, surface.summary)
        area = 1.0 if entry.generated else area_of(entry.scale_from) if entry.scale_from else None
        spectrum = Spectrum(preparation.eigenpairs, area, preparation.seam_angle)
        prepared = prepare(str(entry.path), surface, spectrum, memory, read)
        return replace(prepared, origins=entry.generated.origins) if entry.generated else prepared

    return tuple(map(prepare_entry, entries))


def preprocess(shapes: Iterable[Prepared]) -> None:
    """Fills the disk cache in parallel. Each process takes a share, and makes up for any gap on first use."""
    share = list({shape.cache_key: shape for shape in shapes}.values())[
        jax.process_index() :: jax.process_count()
    ]
    if missing := [shape for shape in share if not entry_path(shape.cache_key).exists()]:
        with threadpool_limits(1):
            work = in_threads(lambda shape: shape.operators is not None, missing)
            list(progress(work, desc="preprocessing", total=len(missing), unit="mesh"))


def fingerprint(entries: Sequence[Entry], shapes: Sequence[Prepared]) -> str:
    """What a checkpoint knows its training meshes by."""
    # Generated parts follow from the rest, but for rounding that differs between machines.
    keys = (shape.key for entry, shape in zip(entries, shapes, strict=True) if not entry.generated)
    return hashlib.sha256("".join(keys).encode()).hexdigest()[:16]


def _surface_of(entry: Entry, max_vertices: int) -> Surface:
    mesh = entry.generated.mesh if entry.generated else load_mesh(entry.path)
    return clean_surface(mesh, str(entry.path), max_vertices) if entry.repair else untouched_surface(mesh)
