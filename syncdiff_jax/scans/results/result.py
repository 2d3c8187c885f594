"""The result of `match`, and what a user does with it."""

import logging
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from syncdiff_jax.errors import InputError
from syncdiff_jax.evaluation.pictures.colours import shared_area
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.save import save_mesh, text_rows
from syncdiff_jax.geometry.surface_points import SurfacePoints
from syncdiff_jax.io.files import atomic_write, write_text
from syncdiff_jax.io.landmarks.model import Landmarks
from syncdiff_jax.scans.results.correspondence import Correspondence, Side
from syncdiff_jax.scans.results.inputs import Input
from syncdiff_jax.scans.results.outputs import FOR_CHECKING, match_folder, match_names, save_registered_obj
from syncdiff_jax.scans.results.previews import picture_jobs

# More would wait for the interpreter, and each holds a copy of a mesh.
_THREADS = 3

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Match:
    """All that `match` found. Indices count from 0, in each input's own vertex order.

    Attributes:
        source_to_target: a vertex of the target for each vertex of the source.
        confidence: from 0 to 1, for each vertex of the source.
        functional_map: takes a function's coefficients on the target to those on the source.
        quality: from 0 to 1, without ground truth: how likely the map is to be right.
        warning: why the map is doubtful and what to try, if it is.
        on_target: a point on a triangle of the target for each vertex of the source.
        on_source: the reverse.
        registered: the source's vertices, deformed onto the target, in the target's coordinates.
        transform: the similarity that takes the source closest to the target. It may hold a reflection.
        mirrored: the map takes a left shape to a right one.
        method: which of the candidate maps won.
        landmarks: those that guided the map, on the source and on the target.
        source_overlap: from 0 to 1, for each vertex of the source. At 0.5 or less, the target lacks that
            place, and the vertex's match is only the nearest one that there is.
        target_overlap: the same for the target.
        accepted: the user takes the map in spite of its warning.
    """

    source_to_target: Int[np.ndarray, " source"]
    target_to_source: Int[np.ndarray, " target"]
    confidence: Float[np.ndarray, " source"]
    functional_map: Float[np.ndarray, "k k"]
    quality: float
    warning: str | None
    source: Input
    target: Input
    bases: tuple[np.ndarray, np.ndarray]
    on_target: SurfacePoints
    on_source: SurfacePoints
    registered: Float[np.ndarray, "source 3"]
    transform: Float[np.ndarray, "4 4"]
    mirrored: bool
    method: str
    source_overlap: Float[np.ndarray, " source"]
    target_overlap: Float[np.ndarray, " target"]
    landmarks: tuple[Landmarks, Landmarks] | None = None
    accepted: bool = False

    @property
    def correspondence(self) -> Correspondence:
        source, target = (
            Side(own.surface.original, own.space, matches, landings, own.name, overlap)
            for own, matches, landings, overlap in (
                (self.source, self.source_to_target, self.on_target, self.source_overlap),
                (self.target, self.target_to_source, self.on_source, self.target_overlap),
            )
        )
        return Correspondence(source, target, self.mirrored, self.quality, self.warning, self.accepted)

    @property
    def shared_areas(self) -> tuple[float, float]:
        """The share of the source's area that has a counterpart, and of the target's."""
        pair = self.correspondence
        return shared_area(self.source.surface, pair.source.is_absent), shared_area(
            self.target.surface, pair.target.is_absent
        )

    @property
    def registered_mesh(self) -> Mesh:
        """`registered` with the source's triangles. A mirrored map would leave those inside out."""
        faces = self.source.surface.original.faces
        return Mesh(self.registered, faces[:, ::-1] if self.mirrored else faces)

    def to_source(self, target_values: ArrayLike) -> np.ndarray:
        """Transfers values of any type, one row for each vertex of the target, to the source's vertices."""
        return _rows(target_values, len(self.target_to_source), "target")[self.source_to_target]

    def to_target(self, source_values: ArrayLike) -> np.ndarray:
        """Transfers values of any type, one row for each vertex of the source, to the target's vertices."""
        return _rows(source_values, len(self.source_to_target), "source")[self.target_to_source]

    def save(
        self,
        folder: str | Path,
        *,
        mat: bool = False,
        pictures: bool = True,
        ascii: bool = False,
        accept: bool = False,
        inputs: Collection[Path] = (),
    ) -> None:
        """Writes the maps and meshes. It replaces only files that it wrote, unchanged since.

        Of a map with a `warning`, it writes only `match.npz`, the viewer and the preview.

        Args:
            mat: also write `match.mat`.
            pictures: also write the viewer, the preview, and the coloured and textured meshes.
            ascii: write `registered.ply` as text, which geomorph needs.
            accept: write every file in spite of a warning.
            inputs: files that must never be replaced, besides the two meshes.
        """
        result = replace(self, accepted=self.accepted or accept)
        paths = [*inputs, *filter(None, (self.source.path, self.target.path))]
        outputs = match_folder(Path(folder).expanduser(), paths)
        with outputs.writing(last="match.npz") as scratch:
            result.write(scratch, mat=mat or "match.mat" in outputs.names(), pictures=pictures, ascii=ascii)
        if result.correspondence.is_withheld:
            _log.warning("%s: the map is withheld, since %s", folder, self.warning)

    def write(self, scratch: Path, *, mat: bool = False, pictures: bool = False, ascii: bool = False) -> None:
        """Fills the empty folder that `OutputFolder.writing` yields."""
        maps, source, target = self.correspondence, self.source, self.target
        jobs: dict[str, Callable[[], None]] = {}
        if pictures:
            surfaces, landmarks = (source.surface, target.surface), self.landmarks
            jobs = picture_jobs(
                scratch, maps, surfaces, self.registered, self.transform, self.confidence, landmarks
            )
        jobs["match.npz"] = partial(self._save_arrays, scratch, mat and not maps.is_withheld)
        jobs["map.txt"] = partial(self._save_text, scratch)
        registered = scratch / "registered.ply"
        jobs[registered.name] = partial(
            save_mesh, registered, self.registered_mesh, space=target.space, ascii=ascii
        )
        names = match_names(source.path, target.path)
        if source.path and "registered.obj" in names:
            jobs["registered.obj"] = partial(save_registered_obj, scratch, source.path, self.registered, maps)
        for name, side in (("source_welded.off", maps.source), ("target_welded.off", maps.target)):
            if name in names:
                jobs[name] = partial(save_mesh, scratch / name, side.mesh)
        with ThreadPoolExecutor(_THREADS) as pool:
            wanted = (job for name, job in jobs.items() if name in FOR_CHECKING or not maps.is_withheld)
            list(pool.map(lambda job: job(), wanted))

    def _save_text(self, folder: Path) -> None:
        write_text(folder / "map.txt", text_rows("%d\n", self.source_to_target).decode())
        write_text(folder / "transform.txt", text_rows("%r %r %r %r\n", self.transform).decode())

    def _save_arrays(self, folder: Path, mat: bool) -> None:
        def arrays(first_index: int) -> dict[str, Any]:
            own = ("registered", "transform", "method", "confidence", "functional_map")
            return {
                **self.correspondence.arrays(first_index),
                **{name: getattr(self, name) for name in own},
                "source_basis": self.bases[0],
                "target_basis": self.bases[1],
                "source_basis_vertices": self.source.surface.to_file + first_index,
                "target_basis_vertices": self.target.surface.to_file + first_index,
            }

        with atomic_write(folder / "match.npz") as stream:
            np.savez(stream, **arrays(first_index=0))
        if mat:
            import scipy.io

            scipy.io.savemat(folder / "match.mat", arrays(first_index=1), oned_as="column")


def _rows(values: ArrayLike, count: int, role: str) -> np.ndarray:
    array = np.asarray(values)
    if array.shape[:1] != (count,):
        raise InputError(f"expected a row for each of the {role}'s {count} vertices, not shape {array.shape}")
    return array
