"""The result of `match`, and the files that it is saved as."""

import shutil
import tempfile
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from syncdiff_jax.errors import InputError
from syncdiff_jax.files import write_text
from syncdiff_jax.formats.landmarks import Landmarks
from syncdiff_jax.matching.correspondence import Correspondence, Side, at_vertices
from syncdiff_jax.mesh import Mesh, save_mesh
from syncdiff_jax.mesh.points import SurfacePoints
from syncdiff_jax.mesh.surface import Surface
from syncdiff_jax.report import save_colour_transfer, save_preview, save_texture_transfer, save_viewer

_FROM_VERTEX_MAPS: Any = None


@dataclass(frozen=True, eq=False)
class Input:
    name: str
    path: Path | None
    surface: Surface
    space: str | None = None


@dataclass(frozen=True, eq=False)
class Match:
    """Indices count from 0, in each input's own vertex order.

    Attributes:
        source_to_target: a vertex of the target for each vertex of the source.
        confidence: from 0 to 1, for each vertex of the source.
        functional_map: takes a function's coefficients on the target to those on the source.
        quality: from 0 to 1, without ground truth: the mean confidence, times the share that is not mirrored.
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
            Side(source.surface.original, source.space, self.source_to_target, self.on_target),
            Side(target.surface.original, target.space, self.target_to_source, self.on_source),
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
        """Writes the maps, meshes, picture and page. Earlier files are replaced only once all are ready."""
        folder = Path(folder).expanduser()
        check_output_folder(folder)
        folder.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=".partial-", dir=folder))
        try:
            # An earlier run's .mat file must not be left beside newer maps.
            self._write(scratch, mat or (folder / "match.mat").exists(), pictures)
            moves = {path: folder / path.name for path in scratch.iterdir()}
            inputs = [side.path.resolve() for side in (self._source, self._target) if side.path]
            for path in moves.values():
                if path.is_dir() or path.resolve() in inputs:
                    kind = "a folder" if path.is_dir() else "an input"
                    raise InputError(f"{path}: is {kind}, and an output has this name; choose another --out")
            for made, path in moves.items():
                made.replace(path)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)

    def _write(self, folder: Path, mat: bool, pictures: bool) -> None:
        write_text(folder / "map.txt", "".join(f"{index}\n" for index in self.source_to_target.tolist()))
        np.savez(folder / "match.npz", **self._arrays(first_index=0))
        if mat:
            import scipy.io

            scipy.io.savemat(folder / "match.mat", self._arrays(first_index=1), oned_as="column")
        for role, side in (("source", self._source), ("target", self._target)):
            if side.path and side.path.suffix.lower() == ".stl":
                save_mesh(folder / f"{role}_welded.off", side.surface.original)
        save_mesh(folder / "registered.ply", self.registered_mesh)
        np.savetxt(folder / "transform.txt", self.transform, "%.17g")
        if not pictures:
            return
        pair = self._source.surface.original, self._target.surface.original, self.source_to_target
        names = self._source.name, self._target.name
        save_colour_transfer(folder, *pair)
        save_texture_transfer(folder, *pair)
        save_preview(folder / "preview.png", *pair, *names)
        caption = f"Quality {self.quality:.2f}" + (f": {self.warning}" if self.warning else "")
        save_viewer(folder / "viewer.html", *pair, self.target_to_source, self.confidence, *names, caption)

    def _arrays(self, first_index: int) -> dict[str, Any]:
        return {
            **self.correspondence.arrays(first_index),
            "registered": self.registered,
            "transform": self.transform,
            "mirrored": self.mirrored,
            "method": self.method,
            "warning": self.warning or "",
            "confidence": self.confidence,
            "quality": self.quality,
            "functional_map": self.functional_map,
            "source_basis": self._bases[0],
            "target_basis": self._bases[1],
            "source_basis_vertices": self._source.surface.to_file + first_index,
            "target_basis_vertices": self._target.surface.to_file + first_index,
        }


def check_output_folder(folder: Path) -> None:
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f"{existing}: is a file, and the output must go into a folder")


def _rows(values: ArrayLike, count: int, role: str) -> np.ndarray:
    array = np.asarray(values)
    if array.shape[:1] != (count,):
        raise InputError(f"expected a row for each of the {role}'s {count} vertices, not shape {array.shape}")
    return array
