"""The meshes of a split as shapes: preprocessed once into the disk cache, and read through `Memory`."""

import hashlib
import logging
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Float, Int
from threadpoolctl import threadpool_limits

from syncdiff_jax.core.shape import Shape
from syncdiff_jax.data.dataset import Entry
from syncdiff_jax.data.memory import Memory
from syncdiff_jax.data.padding import build_shape
from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry import cache
from syncdiff_jax.geometry.alignment import aligning_turn
from syncdiff_jax.geometry.descriptors import descriptors, turn_vectors
from syncdiff_jax.geometry.operators import EIGENPAIRS, Operators, compute_operators, surface_area
from syncdiff_jax.geometry.sampling import sample_vertices
from syncdiff_jax.mesh import Mesh, load_mesh
from syncdiff_jax.mesh.surface import MAX_VERTICES, clean_surface
from syncdiff_jax.runtime import core_count, progress

# Each worker holds a Krylov basis of its own, and past this many they wait for memory.
_MOST_WORKERS = 16

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class _Loaded:
    mesh: Mesh
    area: float | None
    from_file: Int[np.ndarray, " n"]
    changes: str


class ShapeStore:
    """Reads every mesh file once, for its size and content key, and keeps none of them."""

    def __init__(
        self,
        entries: Sequence[Entry],
        memory: Memory,
        eigenpairs: int = EIGENPAIRS,
        max_vertices: int = MAX_VERTICES,
        held: Mapping[Entry, tuple[Mesh, float | None]] | None = None,
        seam_angle: float = 0.0,
        origins: Mapping[Entry, Float[np.ndarray, "n 3"]] | None = None,
        align: bool = False,
    ) -> None:
        """`held` gives entries that need no file: each one's mesh, and the area that is scaled to one.

        `origins` say where the vertices of generated parts lie on their whole shapes.
        `align` turns the positions and normals that the encoder reads to lie like the first mesh's.
        """
        self._origins, self._align = origins or {}, align
        self.entries, self.memory, self._held = tuple(entries), memory, held or {}
        self.eigenpairs, self._max_vertices, self._seam_angle = eigenpairs, max_vertices, seam_angle
        self._full_areas: dict[Path, float] = {}
        self.keys: list[str] = []
        # By index, what the encoder reads in place of a mesh's own descriptors.
        self.given_inputs: dict[int, np.ndarray] = {}
        counts = []
        for entry in self.entries:
            loaded = self._load(entry)
            if loaded.changes:
                _log.info("%s: %s", entry.path, loaded.changes)
            self.keys.append(cache.content_key(loaded.mesh, eigenpairs, loaded.area, seam_angle))
            counts.append((len(loaded.mesh.vertices), len(loaded.from_file), len(loaded.mesh.faces)))
        self.sizes, self.file_sizes, faces = np.array(counts).T
        # A closed surface has three edges for each vertex and a few for each handle; a cloud's graph more.
        self._edges_per_vertex = 4 if faces.all() and (faces < 2.5 * self.sizes).all() else 12

    @property
    def fingerprint(self) -> str:
        # Generated parts follow from the rest, but for rounding that differs between machines.
        keys = (key for entry, key in zip(self.entries, self.keys, strict=True) if entry not in self._origins)
        return hashlib.sha256("".join(keys).encode()).hexdigest()[:16]

    def preprocess(self, indices: Sequence[int] | None = None) -> None:
        """Fills the disk cache in parallel. Each process takes a share; `operators` makes up for any gap."""
        wanted = {
            self.keys[index]: index for index in (range(len(self.keys)) if indices is None else indices)
        }
        share = list(wanted.items())[jax.process_index() :: jax.process_count()]
        missing = [index for key, index in share if not cache.entry_path(key).exists()]
        if not missing:
            return
        # Threads are enough, as the eigensolver's time is in calls that release the interpreter's lock.
        pool = ThreadPoolExecutor(min(core_count(), _MOST_WORKERS))
        try:
            with threadpool_limits(1):
                work = pool.map(lambda index: self.operators(index) is not None, missing)
                list(progress(work, desc="preprocessing", total=len(missing), unit="mesh"))
        finally:
            pool.shutdown(cancel_futures=True)

    def operators(self, index: int) -> Operators:
        key = self.keys[index]
        return self.memory.get(key, lambda: cache.read_entry(key) or self._compute(index))

    def from_file(self, index: int) -> Int[np.ndarray, " n"]:
        """The shape's vertex for each vertex of its file."""
        entry = self.entries[index]
        if not entry.repair:
            return np.arange(self.file_sizes[index])
        return self.memory.get((entry, "from_file"), lambda: self._load(entry).from_file)

    def shape(
        self,
        index: int,
        inputs: str,
        size: int,
        *,
        k: int | None = None,
        samples: int = 0,
        sampling: int = 0,
        edges: bool = False,
        log_shifts: Float[np.ndarray, " j"] | None = None,
    ) -> Shape:
        """The mesh padded to `size` rows: whole, or its `sampling`-th set of `samples` vertices."""
        operators, key, k = self.operators(index), self.keys[index], k or self.eigenpairs
        values = self.given_inputs.get(index)
        if values is None and log_shifts is not None:
            values = descriptors(operators, inputs, log_shifts)
        elif values is None:
            values = self.memory.get((key, inputs), lambda: descriptors(operators, inputs))
        if self._align:
            turn = self.memory.get((key, self.keys[0]), lambda: aligning_turn(operators, self.operators(0)))
            values = turn_vectors(values, inputs, turn)
        if not samples:
            return build_shape(operators, values, size=size, k=k, edges=edges * self._edges_per_vertex * size)
        chosen = self.memory.get(
            (key, samples, k, sampling), lambda: sample_vertices(operators, samples, k, sampling)
        )
        origins = self._origins.get(self.entries[index])
        if origins is None and self._origins:
            origins = np.full_like(operators.vertices, np.nan)
        return build_shape(operators, values, size=size, k=k, samples=chosen, origins=origins)

    def _load(self, entry: Entry) -> _Loaded:
        mesh, area = self._held.get(entry) or (load_mesh(entry.path), None)
        if entry.scale_from is not None:
            if entry.scale_from not in self._full_areas:
                self._full_areas[entry.scale_from] = surface_area(load_mesh(entry.scale_from))
            area = self._full_areas[entry.scale_from]
        if not entry.repair:
            return _Loaded(mesh, area, np.arange(len(mesh.vertices)), "")
        surface = clean_surface(mesh, str(entry.path), self._max_vertices)
        return _Loaded(surface.mesh, area, surface.from_file, surface.summary)

    def _compute(self, index: int) -> Operators:
        entry = self.entries[index]
        loaded = self._load(entry)
        task = loaded.mesh, self.eigenpairs, loaded.area, self._seam_angle
        if cache.content_key(*task) != self.keys[index]:
            raise InputError(f"{entry.path}: the file has changed since the run began")
        try:
            operators = compute_operators(*task)
        except ValueError as error:
            raise InputError(f"{entry.path}: {error}") from error
        cache.write_entry(self.keys[index], operators)
        return operators
