"""All that `match` found, as a value."""

from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from syncdiff_jax.evaluation.pictures.absence import shared_area
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.surface import Surface
from syncdiff_jax.geometry.surface_points import SurfacePoints, at_vertices
from syncdiff_jax.io.landmarks import Landmarks
from syncdiff_jax.io.meshes.arrays import Space
from syncdiff_jax.scans.results.correspondence import Correspondence, Side

_FROM_VERTEX_MAPS: Any = None


@dataclass(frozen=True, eq=False)
class Input:
    name: str
    path: Path | None
    surface: Surface
    space: Space | None = None


@dataclass(frozen=True, eq=False)
class Matched:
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
        source_overlap, target_overlap: from 0 to 1, for each vertex. At 0.5 or less, the other shape lacks
            that place, and the vertex's match is only the nearest one that there is.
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
    source_overlap: Float[np.ndarray, " source"] = field(default=_FROM_VERTEX_MAPS, repr=False)
    target_overlap: Float[np.ndarray, " target"] = field(default=_FROM_VERTEX_MAPS, repr=False)

    def __post_init__(self) -> None:
        source, target = self._source.surface.original, self._target.surface.original
        for name, mesh in (("source_overlap", source), ("target_overlap", target)):
            if getattr(self, name) is _FROM_VERTEX_MAPS:
                object.__setattr__(self, name, np.ones(len(mesh.vertices), np.float32))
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
        sides = (
            (self._source, self.source_to_target, self.on_target, self.source_overlap),
            (self._target, self.target_to_source, self.on_source, self.target_overlap),
        )
        return Correspondence(
            *(
                Side(own.surface.original, own.space, matches, landings, own.name, overlap)
                for own, matches, landings, overlap in sides
            )
        )

    @property
    def shared_areas(self) -> tuple[float, float]:
        """The share of the source's area that has a counterpart, and of the target's."""
        pair = self.correspondence
        return shared_area(self._source.surface, pair.source.is_absent), shared_area(
            self._target.surface, pair.target.is_absent
        )

    @property
    def registered_mesh(self) -> Mesh:
        """`registered` with the source's triangles. A mirrored map would leave those inside out."""
        faces = self._source.surface.original.faces
        return Mesh(self.registered, faces[:, ::-1] if self.mirrored else faces)
