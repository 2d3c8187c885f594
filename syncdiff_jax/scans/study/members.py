"""The meshes of a study: finding them, reading each once, and comparing their sizes."""

import logging
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.memory import Memory
from syncdiff_jax.geometry.operators import ENCODER_EIGENPAIRS
from syncdiff_jax.geometry.prepared import Prepared, Spectrum, prepare
from syncdiff_jax.io.meshes.folders import data_set_folder
from syncdiff_jax.io.meshes.volumes import Label
from syncdiff_jax.io.ownership import writers_in
from syncdiff_jax.scans.results.inputs import Input, read_input
from syncdiff_jax.scans.study.cycles import signature
from syncdiff_jax.scans.study.resuming import digest_of, kept, step_file

# A worker's own: about a dozen meshes, however many the folder has.
_MEMORY = Memory(0.15)
# Units differ by a factor of 10 or more, and sizes that grade into each other leave no such gap.
_GAP = 4.0

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Member:
    """A mesh file that has been read once.

    `digest` is of its bytes, `length` is the root of its area, and the rest is its `Prepared`'s.
    """

    name: str
    path: Path
    label: Label
    digest: str
    length: float
    key: str
    sizes: tuple[int, ...]
    signature: tuple[float, ...]

    @property
    def input(self) -> Input:
        return _input_of(self.path, self.label, self.digest)

    @property
    def shape(self) -> Prepared:
        return _shape_of(self)


def find_meshes(
    folder: Path, out: Path, least: int, inputs: Collection[Path], taken: Collection[str]
) -> tuple[dict[str, Path], dict[str, str]]:
    """The meshes by name, and why each other file is passed over. No mesh may have a name that is `taken`."""
    found = data_set_folder(folder, least, besides=[out, *inputs])
    if any(out.resolve() == path.parent.resolve() for path in found.meshes.values()):
        raise InputError(
            f"{out}: holds the meshes, and the results would be taken for more; choose another --out"
        )
    ours: dict[Path, str] = {}
    for parent in {path.parent for path in found.meshes.values()}:
        writers = writers_in(parent, {path.name for path in found.meshes.values()})
        ours |= {parent / name: f"was written by `{command}`" for name, command in writers.items()}
    meshes = {name: path for name, path in found.meshes.items() if path not in ours}
    if ours:
        _log.info("passed over, as results of syncdiff: %s", ", ".join(sorted(path.name for path in ours)))
    if len(meshes) < least:
        raise InputError(
            f"{folder}: has {len(meshes)} meshes that are no results of syncdiff, and needs {least}"
        )
    spellings = Counter(name.casefold() for name in (*meshes, *taken))
    for name, path in meshes.items():
        if spellings[name.casefold()] > 1 or not name.strip("."):
            raise InputError(f"{path}: its results need a folder of its name, which is taken; rename it")
    if found.others:
        _log.info("passed over, as no meshes: %s", ", ".join(path.name for path in found.others))
    causes = found.left_out | dict(sorted(ours.items())) | dict.fromkeys(found.others, "is no mesh")
    return meshes, {path.relative_to(folder).as_posix(): cause for path, cause in causes.items()}


def describe(name: str, path: Path, label: Label, out: Path, step: str = "mesh") -> Member:
    def compute() -> dict[str, Any]:
        own = _input_of(path, label, digest)
        surface = own.surface
        shape = prepare(str(path), surface, _spectrum(len(surface.mesh.vertices)), _MEMORY)
        sizes = shape.size, shape.face_count, shape.file_size
        return {"length": own.length, "key": shape.key, "sizes": sizes, "signature": signature(shape)}

    digest = digest_of(path, label)
    found = kept(step_file(out, name, step), [digest], compute)
    sizes, marks = (tuple(found[key].tolist()) for key in ("sizes", "signature"))
    return Member(name, path, label, digest, found["length"], found["key"], sizes, marks)


def odd_sizes(members: Mapping[str, Member], template: Member) -> dict[str, str]:
    """A doubt for each mesh whose size is set apart from that of most, as another unit would make it."""
    sizes = np.sort([member.length for member in members.values()])
    groups = np.split(sizes, np.flatnonzero(sizes[1:] > _GAP * sizes[:-1]) + 1)
    usual = max(groups, key=lambda group: (len(group), group[0] <= template.length <= group[-1]))
    ratios = {name: one.length / np.median(usual) for name, one in members.items() if one.length not in usual}
    return {
        name: f"it has {ratio:.2g} times the usual size, as in another unit" for name, ratio in ratios.items()
    }


@lru_cache(3)
def _input_of(path: Path, label: Label, _digest: str) -> Input:
    return read_input(path, "mesh", label=label)


@lru_cache(16)
def _shape_of(member: Member) -> Prepared:
    """Its operators come from the cache, so a neighbour's file is not read again."""
    spectrum, (size, faces, file_size) = _spectrum(member.sizes[0]), member.sizes
    return Prepared(
        *(str(member.path), member.key, size, faces, file_size, spectrum, spectrum.eigenpairs),
        read_surface=lambda: member.input.surface,
        memory=_MEMORY,
    )


def _spectrum(vertices: int) -> Spectrum:
    return Spectrum(min(ENCODER_EIGENPAIRS, vertices // 3))
