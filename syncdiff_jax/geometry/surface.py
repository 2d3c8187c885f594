"""A user's mesh made fit for matching, with the way back to its own vertices."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from syncdiff_jax.choices import MAX_VERTICES
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.repair.cleaning import Repaired, repair
from syncdiff_jax.geometry.resample.lift import lift_map, originals_near
from syncdiff_jax.geometry.resample.resampling import Resampled, resample
from syncdiff_jax.geometry.surface_points import SurfacePoints, points_near
from syncdiff_jax.geometry.topology import face_components

# Fewer vertices cannot resolve 200 eigenfunctions.
MIN_VERTICES = 600
# A file's slivers may lie side by side in hundreds between two working vertices.
_STEPS_ON_A_FILE = 300


@dataclass(frozen=True, eq=False)
class Surface:
    original: Mesh
    repaired: Repaired
    resampled: Resampled

    @property
    def mesh(self) -> Mesh:
        """The mesh that operators are computed on."""
        return self.resampled.mesh

    @property
    def from_file(self) -> Int[np.ndarray, " n"]:
        """The closest working vertex to each of the file's."""
        return self.resampled.places.nearest_vertices[self.repaired.from_file]

    @property
    def to_file(self) -> Int[np.ndarray, " m"]:
        """The file's vertex next to each working vertex."""
        return self.repaired.to_file[self.resampled.to_original]

    @cached_property
    def places(self) -> SurfacePoints:
        """Each file vertex's spot on the working mesh; for one that was set aside, the closest spot."""
        places = self.resampled.places.take(self.repaired.from_file)
        aside = np.flatnonzero(~self.repaired.kept)
        # From much farther than the mesh is wide, rounding would pick the spot.
        offsets = self.original.vertices[aside] - self.mesh.vertices[0]
        aside = aside[np.abs(offsets).max(axis=1) < 100 * np.ptp(self.mesh.vertices, axis=0).max()]
        if len(aside):
            found = points_near(self.mesh, self.original.vertices[aside], places.take(aside).nearest_vertices)
            places = places.with_rows(aside, found)
        return places

    def on_file(self, points: SurfacePoints) -> SurfacePoints:
        """Spots on the working mesh as spots on the file's own triangles, or as its points if it has none."""
        file, repaired = self.original, self.repaired
        if not self.summary and not file.is_point_cloud:
            return points
        # With the repaired numbering, a walk crosses the file's seams.
        usable = np.flatnonzero(repaired.kept[file.faces].all(axis=1))
        welded = Mesh(repaired.mesh.vertices, repaired.from_file[file.faces[usable]])
        start = originals_near(self.resampled, points)
        found = points_near(welded, points.blend(self.mesh.vertices), start, _STEPS_ON_A_FILE)
        faces, corners, on_face = found.faces, repaired.to_file[found.corners], found.faces >= 0
        faces[on_face] = usable[faces[on_face]]
        corners[on_face] = file.faces[faces[on_face]]
        return SurfacePoints(faces, corners, found.weights)

    @property
    def summary(self) -> str:
        """One line on what was changed; empty if nothing was."""
        before, after = len(self.repaired.mesh.vertices), len(self.mesh.vertices)
        verb = "simplified" if after < before else "subdivided"
        if after >= before and not np.array_equal(self.mesh.vertices[:before], self.repaired.mesh.vertices):
            verb = "remeshed"
        if self.original.is_point_cloud and not self.mesh.is_point_cloud:
            verb = "triangulated"
        change = "" if self.mesh is self.repaired.mesh else f"{verb} to {after:,} vertices"
        return "; ".join(filter(None, [self.repaired.summary, change]))

    @cached_property
    def pieces(self) -> Float[np.ndarray, " pieces"]:
        """The share of the area that each separate piece of the working mesh has, the largest first."""
        if self.mesh.is_point_cloud:
            return np.ones(1)
        areas = np.bincount(face_components(self.mesh.faces), self.mesh.face_areas())
        return np.sort(areas)[::-1] / areas.sum()

    def spread(self, working_values: Float[np.ndarray, " m"]) -> Float[np.ndarray, " n"]:
        """Interpolates values on the working vertices to the file's."""
        return self.places.blend(working_values)

    def lift(self, working_map: Int[np.ndarray, " m"], target: "Surface") -> Int[np.ndarray, " n"]:
        """A map between the working meshes, as one between the files' own vertices."""
        lifted = lift_map(working_map, self.resampled, target.resampled)
        return target.repaired.to_file[lifted[self.repaired.from_file]]


def clean_surface(mesh: Mesh, name: str, max_vertices: int = MAX_VERTICES) -> Surface:
    repaired = repair(mesh, name)
    return Surface(
        mesh, repaired, resample(repaired.mesh, min_vertices=MIN_VERTICES, max_vertices=max_vertices)
    )


def untouched_surface(mesh: Mesh) -> Surface:
    """A benchmark's mesh, which is used as it is."""
    count = len(mesh.vertices)
    repaired = Repaired(mesh, np.arange(count), np.arange(count), np.ones(count, bool), "")
    return Surface(mesh, repaired, resample(mesh, min_vertices=0, max_vertices=max(count, 4)))
