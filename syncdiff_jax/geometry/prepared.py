"""A prepared mesh: one value with its working surface, its operators and the way back to its file."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
from jaxtyping import Float, Int

from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry import cache
from syncdiff_jax.geometry.caps import cap_faces
from syncdiff_jax.geometry.descriptors import beside_wks, descriptors, turn_vectors
from syncdiff_jax.geometry.memory import Memory
from syncdiff_jax.geometry.operators import EIGENPAIRS, Operators, compute_operators
from syncdiff_jax.geometry.sampling import Rows, Samples, rows_of, sample_vertices
from syncdiff_jax.geometry.surface import Surface
from syncdiff_jax.geometry.two_level import MIRROR, TwoLevelSurface, two_level_surface

T = TypeVar("T")


@dataclass(frozen=True)
class Spectrum:
    """Which operators to compute; see `compute_operators`."""

    eigenpairs: int = EIGENPAIRS
    area: float | None = None
    seam_angle: float = 0.0


@dataclass(frozen=True, eq=False)
class Prepared:
    """What is large is made on first use, and kept in the disk cache and in a shared `Memory`.

    So a data set of any size is a plain tuple of these. Change one with `turned` or `dataclasses.replace`.

    Attributes:
        key: identifies the working mesh and its `Spectrum`.
        size, face_count, file_size: the working mesh's vertices and faces, and the file's vertices.
        eigenpairs: how many are computed. A run may need fewer than `spectrum` names.
        turn: multiplies the rows of the positions and normals that an encoder reads. It may reflect.
        scale: how many times as long it is as `spectrum` makes it.
        inputs: what an encoder reads in place of the mesh's own descriptors.
        extras: by name, what gives per-vertex data of one's own for some of the working mesh's vertices.
        shuns_shipped: the shipped encoder may not be asked about it.
    """

    name: str
    key: str
    size: int
    face_count: int
    file_size: int
    spectrum: Spectrum
    eigenpairs: int
    read_surface: Callable[[], Surface]
    memory: Memory
    turn: Float[np.ndarray, "3 3"] | None = None
    inputs: Float[np.ndarray, "n c"] | None = None
    extras: Mapping[str, Callable[[Int[np.ndarray, " m"]], np.ndarray]] = field(default_factory=dict)
    shuns_shipped: bool = False
    scale: float = 1.0

    @property
    def cache_key(self) -> str:
        return self.key if self.eigenpairs == self.spectrum.eigenpairs else f"{self.key}-{self.eigenpairs}"

    @property
    def operators(self) -> Operators:
        if self.scale != 1:
            return self.kept("operators", lambda: replace(self, scale=1.0).operators.scaled(self.scale))
        key = self.cache_key
        return self.memory.get(key, lambda: cache.read_entry(key) or self._compute(), on_disk=True)

    @property
    def levels(self) -> TwoLevelSurface:
        """Of the mesh as it stands in its file, whatever the `turn`."""
        return self.kept("levels", lambda: two_level_surface(self.operators))

    @property
    def uncapped(self) -> TwoLevelSurface:
        """`levels`, with a rim in place of every lid that closes a cut."""
        is_cap = self.kept("caps", lambda: cap_faces(self.operators.mesh))
        return (
            self.kept("uncapped", lambda: two_level_surface(self.operators, is_cap))
            if is_cap.any()
            else self.levels
        )

    @property
    def from_file(self) -> Int[np.ndarray, " file"]:
        """The working vertex for each vertex of the file."""
        return self.kept((self.name, "from_file"), lambda: self.read_surface().from_file)

    @property
    def to_file(self) -> Int[np.ndarray, " n"]:
        """The file's vertex for each working vertex."""
        return self.kept((self.name, "to_file"), lambda: self.read_surface().to_file)

    @property
    def is_reflected(self) -> bool:
        return self.turn is not None and bool(np.linalg.det(self.turn) < 0)

    def kept(self, what: Hashable, compute: Callable[[], T]) -> T:
        """Remembers something that follows from the operators alone."""
        return self.memory.get((self.cache_key, self.scale, what), compute)

    def turned(self, turn: Float[np.ndarray, "3 3"]) -> "Prepared":
        """The same mesh, turned further."""
        return replace(self, turn=(turn if self.turn is None else self.turn @ turn).astype(np.float32))

    @cached_property
    def mirrored(self) -> "Prepared":
        """Always the same object, since a shape's features are remembered by its identity."""
        return self.turned(MIRROR)

    def cut_at(self, seam_angle: float) -> "Prepared":
        """The same mesh, with operators that let no heat across such seams."""
        if seam_angle == self.spectrum.seam_angle:
            return self
        return prepare(
            self.name, self.read_surface(), replace(self.spectrum, seam_angle=seam_angle), self.memory
        )

    def descriptors(
        self, kind: str, log_shifts: Float[np.ndarray, " j"] | None = None, rows: Rows | None = None
    ) -> Float[np.ndarray, "n c"]:
        """What an encoder with these inputs reads, on all vertices or on `rows`."""
        chosen = slice(None) if rows is None else rows.indices
        if self.inputs is not None:
            return self.inputs[chosen]
        if kind.endswith("_wks"):
            return beside_wks(*(self.descriptors(part, log_shifts, rows) for part in kind.split("_")))
        if log_shifts is None or kind != "wks":
            values = self.kept(kind, lambda: descriptors(self.operators, kind))[chosen]
        else:
            # New for each step, where doing every vertex would cost a tenth as much as the step itself.
            values = descriptors(self.operators, kind, log_shifts, rows)
        return values if self.turn is None else turn_vectors(values, kind, self.turn)

    def samples(self, count: int, k: int, sampling: int = 0) -> Samples:
        k = min(k, self.eigenpairs)
        return self.kept((count, k, sampling), lambda: sample_vertices(self.operators, count, k, sampling))

    def rows(self, k: int | None = None, samples: int = 0, sampling: int = 0) -> Rows:
        """The first k eigenpairs on all vertices, or on the `sampling`-th set of `samples` of them."""
        k = min(k or self.eigenpairs, self.eigenpairs)
        rows = rows_of(self.operators, k, self.samples(samples, k, sampling) if samples else None)
        # Reflection changes the orientation of every tangent frame, and nothing else that is intrinsic.
        return replace(rows, gradient_y=-rows.gradient_y) if self.is_reflected else rows

    def _compute(self) -> Operators:
        mesh, (eigenpairs, area, seam_angle) = self.read_surface().mesh, vars(self.spectrum).values()
        if cache.content_key(mesh, eigenpairs, area, seam_angle) != self.key:
            raise InputError(f"{self.name}: the file has changed since the run began")
        try:
            operators = compute_operators(mesh, self.eigenpairs, area, seam_angle)
        except ValueError as error:
            raise InputError(f"{self.name}: {error}") from error
        cache.write_entry(self.cache_key, operators)
        return operators


def prepare(
    name: str,
    surface: Surface,
    spectrum: Spectrum,
    memory: Memory,
    read_again: Callable[[], Surface] | None = None,
) -> Prepared:
    """With `read_again`, the surface is not kept, and is read when it is needed."""
    mesh = surface.mesh
    key = cache.content_key(mesh, spectrum.eigenpairs, spectrum.area, spectrum.seam_angle)
    sizes = len(mesh.vertices), len(mesh.faces), len(surface.original.vertices)
    return Prepared(name, key, *sizes, spectrum, spectrum.eigenpairs, read_again or (lambda: surface), memory)
