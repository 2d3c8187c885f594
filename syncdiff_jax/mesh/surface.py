"""A user's mesh made fit for matching, with the way back to its own vertices."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from syncdiff_jax.choices import MAX_VERTICES
from syncdiff_jax.mesh.repair.cleaning import Repaired, repair
from syncdiff_jax.mesh.resample.lift import lift_map
from syncdiff_jax.mesh.resample.resampling import Resampled, resample
from syncdiff_jax.mesh.types import Mesh

# Fewer vertices cannot resolve 200 eigenfunctions.
MIN_VERTICES = 600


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
        return np.asarray(self.resampled.interpolation.argmax(axis=1)).ravel()[self.repaired.from_file]

    @property
    def to_file(self) -> Int[np.ndarray, " m"]:
        """The file's vertex next to each working vertex."""
        return self.repaired.to_file[self.resampled.to_original]

    @property
    def summary(self) -> str:
        """One line on what was changed; empty if nothing was."""
        before, after = len(self.repaired.mesh.vertices), len(self.mesh.vertices)
        verb = "simplified" if after < before else "subdivided"
        changes = [self.repaired.summary, f"{verb} to {after:,} vertices" if after != before else ""]
        return "; ".join(filter(None, changes))

    def spread(self, working_values: Float[np.ndarray, " m"]) -> Float[np.ndarray, " n"]:
        """Interpolates values on the working vertices to the file's."""
        return (self.resampled.interpolation @ working_values)[self.repaired.from_file]

    def lift(self, working_map: Int[np.ndarray, " m"], target: "Surface") -> Int[np.ndarray, " n"]:
        """A map between the working meshes, as one between the files' own vertices."""
        lifted = lift_map(working_map, self.resampled, target.resampled)
        return target.repaired.to_file[lifted[self.repaired.from_file]]


def clean_surface(
    mesh: Mesh, name: str, max_vertices: int = MAX_VERTICES, keep_components: bool = False
) -> Surface:
    repaired = repair(mesh, name, keep_components=keep_components)
    return Surface(
        mesh, repaired, resample(repaired.mesh, min_vertices=MIN_VERTICES, max_vertices=max_vertices)
    )


def untouched_surface(mesh: Mesh) -> Surface:
    """A benchmark's mesh, which is used as it is."""
    count = len(mesh.vertices)
    repaired = Repaired(mesh, np.arange(count), np.arange(count), "")
    return Surface(mesh, repaired, resample(mesh, min_vertices=0, max_vertices=max(count, 4)))
