"""The data set `people`. Each scan is made once, from its own seed, and kept in the cache."""

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from threading import Lock

import numpy as np
from jaxtyping import Int
from scipy.spatial import KDTree

from syncdiff_jax.data.dataset import Entry, Generated, Split, Truth, all_pairs
from syncdiff_jax.data.people.generator import Generator, template_name
from syncdiff_jax.data.people.scanning import Scan
from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.io.caching import folder_for
from syncdiff_jax.io.files import atomic_write
from syncdiff_jax.runtime import in_threads, progress

# Raise this whenever the generator changes its result.
_VERSION = 3
COUNTS = {
    "train": {"whole": 550, "merged": 300, "tangled": 1900}
    | {"cut": 450, "holes": 330, "view": 70, "head": 40, "hand": 160}
    | {"animal": 150, "animal-part": 270},
    "test": {"whole": 5, "merged": 5, "tangled": 10},
}
WHOLE_KINDS = ("whole", "merged", "tangled", "animal")
_PAIRS_PER_SCAN = 40
_generator, _starting = cache(Generator), Lock()


def people_split(split: str) -> Split:
    """In training, a scan's X is a whole one of the same template."""
    if split not in COUNTS:
        raise InputError(f"unknown split {split!r}; choose train or test")
    folder = folder_for(f"people-{_VERSION}")
    named = [(kind, number) for kind, count in COUNTS[split].items() for number in range(count)]
    work = in_threads(lambda each: _entry(folder, split, *each), named)
    entries = tuple(progress(work, desc="generating", total=len(named), unit="scan", delay=3))
    if split == "test":
        pairs = all_pairs(len(entries))
        return Split(entries, pairs, partial(_truth, entries, pairs))
    kinds, rng = np.array([kind for kind, _ in named]), np.random.default_rng(0)
    templates = np.array([template_name(kind) for kind in kinds])
    is_whole = np.isin(kinds, (*WHOLE_KINDS, "hand"))
    x = [rng.choice(np.flatnonzero(is_whole & (templates == own)), _PAIRS_PER_SCAN) for own in templates]
    y = np.repeat(np.arange(len(kinds)), _PAIRS_PER_SCAN)
    return Split(entries, np.stack([np.concatenate(x), y], axis=1))


def kind_of(entry: Entry) -> str:
    return entry.name.split("_")[1]


def template_of(entry: Entry) -> Mesh:
    """The mesh on which this scan's origins lie."""
    name = template_name(kind_of(entry))
    return _stored(
        entry.path.with_name(f"{name}.npz"), lambda g: Scan(getattr(g, name), np.zeros((0, 3)))
    ).mesh


def _entry(folder: Path, split: str, kind: str, number: int) -> Entry:
    name = f"{split}_{kind}_{number}"
    scan = _stored(
        path := folder / f"{name}.npz", lambda generator: generator.scan(kind, list(name.encode()))
    )
    return Entry(name, path, generated=Generated(*scan))


def _stored(path: Path, make: Callable[[Generator], Scan]) -> Scan:
    if not path.exists():
        with _starting:
            generator = _generator()
        mesh, origins = make(generator)
        with atomic_write(path) as stream:
            np.savez(stream, vertices=mesh.vertices, faces=mesh.faces, origins=origins.astype(np.float32))
    with np.load(path) as stored:
        return Scan(Mesh(stored["vertices"], stored["faces"]), stored["origins"])


def _truth(entries: tuple[Entry, ...], pairs: Int[np.ndarray, "pairs 2"], pair: int) -> Truth:
    """Where limbs have merged, some of Y's surface is missing on X."""
    x, y = (generated.origins for index in pairs[pair] if (generated := entries[index].generated))
    distances, nearest = KDTree(x).query(y)
    shared = np.flatnonzero(distances < 0.02)
    return Truth(nearest[shared], shared)
