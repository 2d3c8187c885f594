"""The result of `match`."""

from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from syncdiff_jax.errors import InputError
from syncdiff_jax.formats.arrays import Space
from syncdiff_jax.formats.landmarks import Landmarks
from syncdiff_jax.matching.correspondence import Correspondence, Side
from syncdiff_jax.matching.outputs import check_output_folder, save_match
from syncdiff_jax.mesh import Mesh
from syncdiff_jax.mesh.points import SurfacePoints, at_vertices
from syncdiff_jax.mesh.surface import Surface

__all__ = ["Input", "Match", "check_output_folder"]

_FROM_VERTEX_MAPS: Any = None


@dataclass(frozen=True, eq=False)
class Input:
    name: str
    path: Path | None
    surface: Surface
    space: Space | None = None


@dataclass(frozen=True, eq=False)
class Match:
    """Indices count from 0, in each input's own vertex order.

    Attributes:
        source_to_target: a vertex of the target for each vertex of the source.
        confidence: from 0 to 1, for each vertex of the source.
        functional_map: takes a function's coefficients on the target to those on the source.
        quality: from 0 to 1, without ground truth: how far the judge believes the map.
        warning: what to try, if the map is probably bad.
        on_target: a point on a triangle of the target for each vertex of the source.
        on_source: the reverse.
        registered: the source's vertices, deformed onto the target, in the target's coordinates.
        transform: the similarity that takes the source closest to the target. It may hold a reflection.
        mirrored: the map takes a left shape to a right one.
        method: which of the candidate maps won.
        landmarks: those that guided the map, on the source and on the target.
    """

    source_to_target: Int[np.ndarray, " source"]
    target_to_source: Int[np.ndarray, " target"]
    confidence: Float[np.ndarray, " source"]
    functional_map: Float[np.ndarray, "k k"]
    quality: float
    warning: str | None
    _source: Input = field(repr=False)
    _target: Input = field(repr=False)
    _bases: tuple[np.ndarray, np.ndarray] = field(repr=False)
    _: KW_ONLY
    on_target: SurfacePoints = field(default=_FROM_VERTEX_MAPS, repr=False)
    on_source: SurfacePoints = field(default=_FROM_VERTEX_MAPS, repr=False)
    registered: Float[np.ndarray, "source 3"] = field(default=_FROM_VERTEX_MAPS, repr=False)
    transform: Float[np.ndarray, "4 4"] = field(default_factory=lambda: np.eye(4))
    mirrored: bool = False
    method: str = ""
    landmarks: tuple[Landmarks, Landmarks] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        source, target = self._source.surface.original, self._target.surface.original
        if self.on_target is _FROM_VERTEX_MAPS:
            object.__setattr__(self, "on_target", at_vertices(target, self.source_to_target))
        if self.on_source is _FROM_VERTEX_MAPS:
            object.__setattr__(self, "on_source", at_vertices(source, self.target_to_source))
        if self.registered is _FROM_VERTEX_MAPS:
            object.__setattr__(self, "registered", self.on_target.blend(target.vertices))
        elif (lost := ~np.isfinite(self.registered)).any():
            # A NaN vertex of the source has a match like any other, and many tools refuse a file with one.
            landed = self.on_target.blend(target.vertices)
            object.__setattr__(self, "registered", np.where(lost.any(1)[:, None], landed, self.registered))

    @property
    def correspondence(self) -> Correspondence:
        source, target = self._source, self._target
        return Correspondence(
            Side(source.surface.original, source.space, self.source_to_target, self.on_target, source.name),
            Side(target.surface.original, target.space, self.target_to_source, self.on_source, target.name),
        )

    @property
    def registered_mesh(self) -> Mesh:
        """`registered` with the source's triangles. A mirrored map would leave those inside out."""
        faces = self._source.surface.original.faces
        return Mesh(self.registered, faces[:, ::-1] if self.mirrored else faces)

    def to_source(self, target_values: ArrayLike) -> np.ndarray:
        """Carries values of any type, one row for each vertex of the target, to the source's vertices."""
        return _rows(target_values, len(self.target_to_source), "target")[self.source_to_target]

    def to_target(self, source_values: ArrayLike) -> np.ndarray:
        """Carries values of any type, one row for each vertex of the source, to the target's vertices."""
        return _rows(source_values, len(self.source_to_target), "source")[self.target_to_source]

    def save(self, folder: str | Path, *, mat: bool = False, pictures: bool = True) -> None:
        """Writes the maps and meshes. Earlier files are replaced only once all are ready.

        Args:
            mat: also write `match.mat`.
            pictures: also write the page, the preview, and the coloured and textured meshes.
        """
        save_match(self, Path(folder).expanduser(), mat=mat, pictures=pictures)


def _rows(values: ArrayLike, count: int, role: str) -> np.ndarray:
    array = np.asarray(values)
    if array.shape[:1] != (count,):
        raise InputError(f"expected a row for each of the {role}'s {count} vertices, not shape {array.shape}")
    return array
