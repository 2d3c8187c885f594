"""The work that `register` does on one mesh. Each step runs in a worker, and keeps its result on disk."""

import hashlib
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from syncdiff_jax.collection.cycles import (
    Helper,
    Route,
    agreed_route,
    direct_route,
    registration_of,
    signature,
)
from syncdiff_jax.files import atomic_write
from syncdiff_jax.formats.reading import naming, read_bytes
from syncdiff_jax.geometry.memory import Memory
from syncdiff_jax.geometry.operators import ENCODER_EIGENPAIRS
from syncdiff_jax.geometry.prepared import Prepared, Spectrum, prepare
from syncdiff_jax.ownership import OutputFolder, checksum
from syncdiff_jax.results.lifting import Outcome, lifted
from syncdiff_jax.results.matched import Input
from syncdiff_jax.results.outputs import match_names, unrecorded_match, write_match
from syncdiff_jax.results.pipeline import read_input
from syncdiff_jax.results.showing import scan_of
from syncdiff_jax.results.transfer import Cargo

# Of what is kept for resuming. A record of another version is made again.
RECORD_VERSION = 1
# A worker's own: about a dozen meshes, however many the folder has.
_MEMORY = Memory(0.15)


@dataclass(frozen=True)
class Member:
    """A mesh file that has been read once. `digest` is of its bytes, and the rest is its `Prepared`'s."""

    name: str
    path: Path
    digest: str
    key: str
    sizes: tuple[int, ...]
    signature: tuple[float, ...]

    @property
    def shape(self) -> Prepared:
        return _shape_of(self)


@dataclass(frozen=True, eq=False)
class Job:
    """What is the same for every mesh."""

    out: Path
    template: Member
    may_mirror: bool
    cargo: tuple[Cargo, ...]

    def folder(self, name: str) -> OutputFolder:
        unrecorded = unrecorded_match(self.out / name)
        carried = [cargo.name for cargo in self.cargo] if unrecorded else []
        inputs = [self.template.path, *(cargo.path for cargo in self.cargo)]
        return OutputFolder(self.out / name, "register", inputs, [*unrecorded, *carried])

    def names(self, member: Member) -> list[str]:
        return [*match_names(self.template.path, member.path), *(cargo.name for cargo in self.cargo)]


def describe(name: str, path: Path, out: Path) -> Member:
    def compute() -> dict[str, Any]:
        surface = input_of(path, digest).surface
        shape = prepare(str(path), surface, _spectrum(len(surface.mesh.vertices)), _MEMORY)
        sizes = shape.size, shape.face_count, shape.file_size
        return {"key": shape.key, "sizes": sizes, "signature": signature(shape)}

    digest = digest_of(path)
    kept = _kept(out / ".work" / f"{digest}.npz", [], compute)
    return Member(
        name, path, digest, kept["key"], tuple(kept["sizes"].tolist()), tuple(kept["signature"].tolist())
    )


def find_route(job: Job, member: Member) -> Route:
    def compute() -> dict[str, Any]:
        route = direct_route(job.template.shape, member.shape, job.may_mirror)
        return {name: value for name, value in vars(route).items() if value is not None}

    place, stamp = job.out / ".work" / f"{member.digest}-route.npz", [job.template.digest, job.may_mirror]
    return Route(**_kept(place, stamp, compute))


def finish(job: Job, member: Member, direct: Route, helpers: Sequence[tuple[Member, Route]]) -> Path:
    """Writes the mesh's own folder. Returns its record, which holds what the whole collection needs of it."""
    folder, place = job.folder(member.name), job.out / ".work" / f"{member.name}-done.npz"

    def checksums() -> str:
        return " ".join(checksum(folder.path / name) for name in job.names(member))

    def compute() -> dict[str, Any]:
        template, shape = job.template.shape, member.shape
        others = [Helper(helper.name, helper.shape, route) for helper, route in helpers]
        route = agreed_route(shape, direct, others, job.may_mirror)
        source, target = (input_of(each.path, each.digest) for each in (job.template, member))
        outcome = Outcome(route.method, route.quality, route.warning or None)
        result = lifted(source, target, *registration_of(template, shape, route), outcome)
        with folder.writing(last="match.npz") as scratch:
            write_match(result, scratch)
            carried = [cargo.write(result.correspondence, scratch / cargo.name) for cargo in job.cargo]
        return {
            **{
                name: getattr(route, name)
                for name in ("quality", "mirrored", "method", "cycle_error", "warning")
            },
            **{
                f"landmarks_{index}": each.positions for index, each in enumerate(carried) if each is not None
            },
            "files": checksums(),
            "repairs": target.surface.summary,
            "registered": result.registered,
            "overlap": result.source_overlap,
            **scan_of(result).arrays(),
        }

    inputs = [each.digest for each in (job.template, member, *(helper for helper, _ in helpers))]
    stamp = [*inputs, job.may_mirror, *(digest_of(cargo.path) for cargo in job.cargo)]
    if _kept(place, stamp, compute).get("files") != checksums():
        place.unlink()
        _kept(place, stamp, compute)
    return place


def digest_of(path: Path) -> str:
    with naming(path):
        # TOSCA's text format keeps its faces in a second file.
        faces = path.with_suffix(".tri") if path.suffix.lower() == ".vert" else path
        parts = (read_bytes(each) for each in dict.fromkeys([path, faces]) if each is path or each.exists())
        return hashlib.sha256(b"".join(parts)).hexdigest()[:32]


@lru_cache(2)
def input_of(path: Path, _digest: str) -> Input:
    return read_input(path, "mesh")


@lru_cache(16)
def _shape_of(member: Member) -> Prepared:
    """Its operators come from the cache, so a helper's file is not read again."""
    spectrum, (size, faces, file_size) = _spectrum(member.sizes[0]), member.sizes
    return Prepared(
        *(str(member.path), member.key, size, faces, file_size, spectrum, spectrum.eigenpairs),
        read_surface=lambda: input_of(member.path, member.digest).surface,
        memory=_MEMORY,
    )


def _spectrum(vertices: int) -> Spectrum:
    return Spectrum(min(ENCODER_EIGENPAIRS, vertices // 3))


def read_record(path: Path) -> dict[str, Any]:
    with path.open("rb") as stream, np.load(stream) as stored:
        return {name: array if array.ndim else array.item() for name, array in stored.items()}


def _kept(path: Path, inputs: list[Any], compute: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    """What `compute` gave for the same inputs in an earlier run, or else what it gives now."""
    stamp = json.dumps([RECORD_VERSION, *inputs])
    try:
        if (record := read_record(path)).pop("stamp") == stamp:
            return record
    except (OSError, ValueError, KeyError, EOFError, BadZipFile):
        pass
    values = compute()
    with atomic_write(path) as stream:
        np.savez(stream, stamp=stamp, **values)
    return _kept(path, inputs, compute)
