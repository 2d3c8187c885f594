"""Random smooth deformations of a mesh, for generated training shapes."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.eigenbasis import factorised
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.operators import compute_operators, laplacian_and_mass, surface_area
from syncdiff_jax.geometry.prepared import Prepared
from syncdiff_jax.geometry.surface import clean_surface

_MODES, _MOST_BENDING = 15, 0.22


class Deformer:
    """A shape's mesh with at most so many vertices, and the means to deform it.

    It is centred and scaled as the shape's operators are, so that its vertices are positions on that shape.
    """

    def __init__(self, shape: Prepared, vertices: int) -> None:
        surface = shape.read_surface()
        if surface.original.is_point_cloud:
            raise InputError(
                f"{shape.name}: a point cloud has no parts, variants or builds; set their number to 0"
            )
        mesh = surface.mesh
        centred = (mesh.vertices - mesh.vertices.mean(axis=0)) / np.sqrt(
            shape.spectrum.area or surface_area(mesh)
        )
        self.mesh = clean_surface(Mesh(centred, mesh.faces), shape.name, vertices).mesh
        self.operators = compute_operators(self.mesh, _MODES + 1, area=1.0)
        self.laplacian, self.mass = laplacian_and_mass(self.mesh)
        system = self.laplacian + 1e-6 * scipy.sparse.diags_array(self.mass)
        self._poisson = scipy.sparse.linalg.splu(system.tocsc())
        self._cores: dict[float, np.ndarray] = {}

    def field(self, most: float, channels: int, rng: np.random.Generator) -> Float[np.ndarray, "n c"]:
        """Smooth random values. Each of the lowest eigenfunctions adds a deviation of up to `most`."""
        sizes = rng.uniform(0, most) / np.sqrt(1 + np.arange(_MODES) / 4)
        return self.operators.basis[:, 1:] @ (sizes[:, None] * rng.normal(size=(_MODES, channels)))

    def swollen(self, rng: np.random.Generator, most: float, time: float) -> Float[np.ndarray, "n 3"]:
        """Thicker here and thinner there, about the core that diffusion for this `time` draws it in to."""
        vertices = self.mesh.vertices
        if time not in self._cores:
            diffuse = factorised(scipy.sparse.diags_array(self.mass) + time * self.laplacian)
            self._cores[time] = diffuse(self.mass[:, None] * vertices)
        swelling = self.field(most, 1, rng) + rng.normal(0, most)
        return self._cores[time] + np.exp(swelling.clip(-0.6, 0.6)) * (vertices - self._cores[time])

    def bent(
        self, rng: np.random.Generator, rest: Float[np.ndarray, "n 3"] | None = None, growth: float = 0.0
    ) -> Float[np.ndarray, "n 3"]:
        """The vertices whose edges best fit those of `rest`, turned and grown by smooth random fields."""
        rest = self.operators.vertices if rest is None else rest
        frames = Rotation.from_rotvec(self.field(_MOST_BENDING, 3, rng)).as_matrix()
        if growth:
            frames *= np.exp(self.field(growth, 1, rng))[:, None]
        tails, heads = self.operators.edges.T
        steps = self.operators.edge_weights[:, None] * (rest[tails] - rest[heads])
        turned = np.einsum("eab,eb->ea", frames[tails] + frames[heads], steps) / 2
        divergence = np.zeros((len(rest), 3))
        np.add.at(divergence, tails, turned)
        np.subtract.at(divergence, heads, turned)
        return self._poisson.solve(divergence)
