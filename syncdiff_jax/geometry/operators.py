"""A mesh's Laplacian, eigenbasis and tangent gradients: computed in float64, kept in float32."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int
from scipy.sparse.csgraph import dijkstra

from syncdiff_jax.geometry.eigenbasis import lowest_eigenpairs
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.seams import cut_seams
from syncdiff_jax.geometry.tangent import gradient_matrices, normals_of
from syncdiff_jax.geometry.topology import edge_lengths

EIGENPAIRS = 200
ENCODER_EIGENPAIRS = 128


@dataclass(frozen=True, eq=False)
class Operators:
    """All that is precomputed for a mesh, centred on its vertex mean and at unit area.

    A partial shape is scaled like its full shape instead, and has less area. `edge_weights` are the
    Laplacian's negated off-diagonal entries, and `gradient_*` the tangent gradients of the first
    eigenfunctions, which keep the encoder free of sparse products. Where seams were cut, `edges` cross
    none of them, and `faces` are still the mesh's own.
    """

    vertices: Float[np.ndarray, "n 3"]
    faces: Int[np.ndarray, "f 3"]
    mass: Float[np.ndarray, " n"]
    edges: Int[np.ndarray, "e 2"]
    edge_weights: Float[np.ndarray, " e"]
    eigenvalues: Float[np.ndarray, " k"]
    basis: Float[np.ndarray, "n k"]
    gradient_x: Float[np.ndarray, "n j"]
    gradient_y: Float[np.ndarray, "n j"]

    @property
    def mesh(self) -> Mesh:
        return Mesh(self.vertices.astype(np.float64), self.faces.astype(np.int64))

    def scaled(self, scale: float) -> "Operators":
        """Those of the same mesh, so many times as long."""
        powers = {
            "vertices": 1,
            "mass": 2,
            "eigenvalues": -2,
            "basis": -1,
            "gradient_x": -2,
            "gradient_y": -2,
        }
        return replace(self, **{name: getattr(self, name) * float(scale) ** p for name, p in powers.items()})


def compute_operators(
    mesh: Mesh, k: int = EIGENPAIRS, area: float | None = None, seam_angle: float = 0.0
) -> Operators:
    """`area`, in the mesh's own units, is what gets scaled to one: by default the mesh's own.

    With a `seam_angle`, heat does not cross the valleys that `cut_seams` finds.
    Raises ValueError for a mesh that has no such basis.
    """
    if len(mesh.vertices) <= k:
        raise ValueError(f"{len(mesh.vertices)} vertices are too few for {k} eigenfunctions")
    if not np.isfinite(mesh.vertices).all():
        raise ValueError("some vertices have a NaN or infinite coordinate; drop them and their faces")
    centred = mesh.vertices - mesh.vertices.mean(axis=0)
    area = surface_area(mesh) if area is None else area
    if not area > 0:
        raise ValueError("the surface has no area")
    mesh = Mesh(centred / np.sqrt(area), mesh.faces)
    with_seams = seam_angle > 0 and not mesh.is_point_cloud
    laplacian, mass = _insulated(mesh, seam_angle) if with_seams else laplacian_and_mass(mesh)
    if unused := np.count_nonzero(mass == 0):
        raise ValueError(f"{unused} vertices are in no face with an area")
    eigenvalues, basis = lowest_eigenpairs(laplacian, mass, k)

    upper = scipy.sparse.triu(laplacian, k=1, format="coo")
    edges = np.stack([upper.row, upper.col], axis=1)
    along_x, along_y = gradient_matrices(mesh.vertices, normals_of(mesh, edges), edges)
    low = np.ascontiguousarray(basis[:, :ENCODER_EIGENPAIRS])
    return Operators(
        vertices=mesh.vertices.astype(np.float32),
        faces=mesh.faces.astype(np.int32),
        mass=mass.astype(np.float32),
        edges=edges.astype(np.int32),
        edge_weights=-upper.data.astype(np.float32),
        eigenvalues=eigenvalues.astype(np.float32),
        basis=np.ascontiguousarray(basis, np.float32),
        gradient_x=(along_x @ low).astype(np.float32),
        gradient_y=(along_y @ low).astype(np.float32),
    )


def surface_area(mesh: Mesh) -> float:
    if not mesh.is_point_cloud:
        return float(mesh.face_areas().sum())
    centred = mesh.vertices - mesh.vertices.mean(axis=0)
    size = np.abs(centred).max()
    return float(laplacian_and_mass(Mesh(centred / size, mesh.faces))[1].sum() * size**2)


def laplacian_and_mass(mesh: Mesh) -> tuple[scipy.sparse.csr_array, Float[np.ndarray, " n"]]:
    """The cotangent Laplacian and lumped mass; for a point cloud, those of Sharp and Crane 2020."""
    if mesh.is_point_cloud:
        import robust_laplacian

        laplacian, mass = robust_laplacian.point_cloud_laplacian(mesh.vertices)
        return scipy.sparse.csr_array(laplacian), mass.diagonal()
    import potpourri3d

    laplacian = potpourri3d.cotan_laplacian(mesh.vertices, mesh.faces, denom_eps=1e-10)
    mass = np.bincount(mesh.faces.ravel(), np.repeat(mesh.face_areas() / 3, 3), len(mesh.vertices))
    return scipy.sparse.csr_array(laplacian), mass


def _insulated(mesh: Mesh, seam_angle: float) -> tuple[scipy.sparse.csr_array, Float[np.ndarray, " n"]]:
    """The cut mesh's Laplacian and mass on the uncut one's vertices.

    Each copy of a vertex is tied to the nearest original on its own side of the cut.
    """
    cut, count = cut_seams(mesh, seam_angle), len(mesh.vertices)
    edges, total = cut.edges(), len(cut.vertices)
    graph = scipy.sparse.csr_array((edge_lengths(cut.vertices, edges), tuple(edges.T)), shape=(total, total))
    owners = dijkstra(graph, False, np.arange(count), return_predecessors=True, min_only=True)[2]
    # Faces that hang on a seam by non-manifold corners have no original on their side.
    is_stranded = owners[cut.faces] < 0
    owners[cut.faces[is_stranded]] = mesh.faces[is_stranded]
    ties = scipy.sparse.csr_array((np.ones(total), (np.arange(total), owners)), shape=(total, count))
    laplacian, mass = laplacian_and_mass(cut)
    return scipy.sparse.csr_array(ties.T @ laplacian @ ties), ties.T @ mass
