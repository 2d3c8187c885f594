"""The shape as the compiled code sees it: a pytree of dense, padded arrays."""

from typing import Any, NamedTuple

from jaxtyping import Array, Float, Int

from syncdiff_jax.core.linalg import exact_matmul


class Shape(NamedTuple):
    """A mesh's vertices, or samples of them, with a truncated Laplacian eigenbasis.

    Rows of padding are zero in every array. A batch has one more leading axis on each.

    Attributes:
        eigenvalues: Λ, ascending.
        basis: Φ.
        dual: (Φ†)ᵀ. That is MΦ on a whole mesh, and a weighted least-squares fit on samples.
        weight: each row's weight in a softmax and in a sum over vertices: 1 on a whole mesh, and
            a sample's area relative to the mean.
        vertices: positions, centred and scaled.
        inputs: the descriptors that the encoder reads.
        gradient_x, gradient_y: the tangent gradients of the eigenfunctions that the encoder uses.
        edges, edge_weights: the Laplacian's entries. Samples have none.
        mass: each row's area. A sample has that of all the vertices that it stands for.
        faces: the triangles, wherever there are edges. Padding is a triangle without area at row 0.
        extras: per-vertex data of your own, by name.
    """

    eigenvalues: Float[Array, "*batch k"]
    basis: Float[Array, "*batch n k"]
    dual: Float[Array, "*batch n k"]
    weight: Float[Array, "*batch n"]
    vertices: Float[Array, "*batch n 3"]
    inputs: Float[Array, "*batch n c"]
    gradient_x: Float[Array, "*batch n j"]
    gradient_y: Float[Array, "*batch n j"]
    edges: Int[Array, "*batch e 2"] | None = None
    edge_weights: Float[Array, "*batch e"] | None = None
    mass: Float[Array, "*batch n"] | None = None
    faces: Int[Array, "*batch f 3"] | None = None
    extras: dict[str, Any] | None = None

    def to_basis(self, signal: Float[Array, "n c"]) -> Float[Array, "k c"]:
        return exact_matmul(self.dual.T, signal)

    def from_basis(self, coefficients: Float[Array, "k c"]) -> Float[Array, "n c"]:
        return exact_matmul(self.basis, coefficients)

    def truncated(self, k: int) -> "Shape":
        """The same shape with only its first k eigenpairs."""
        names = "eigenvalues", "basis", "dual", "gradient_x", "gradient_y"
        arrays = {name: array[..., :k] for name in names if (array := getattr(self, name)) is not None}
        return self._replace(**arrays)
