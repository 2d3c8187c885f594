"""A surface at two resolutions, for searches that try many maps: all its vertices, and a few hundred."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float, Int
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from syncdiff_jax.geometry.mesh import Mesh, unit
from syncdiff_jax.geometry.operators import Operators
from syncdiff_jax.geometry.sampling import Rows, cells_around, rows_of, spread_vertices, weighed_samples
from syncdiff_jax.geometry.tangent import normals_of
from syncdiff_jax.geometry.topology import edge_codes, edge_lengths, faces_per_side, sides

MIRROR = np.diag([-1.0, 1.0, 1.0]).astype(np.float32)
# At unit area. A part gets as many as its share of that.
_SAMPLES, _FEWEST_SAMPLES = 600, 200
_SAMPLES_PER_EIGENPAIR = 10
# Normals are averaged over about this length at unit area, which hides noise and the meshing.
_NORMAL_SCALE = 0.012
_CURVATURE_SCALE = 0.04
_DETOUR_OF_LIMBS, _CRUMBS = 0.08, 0.02
# The share of their weight that vertices and links keep in faces that are left out.
_HANGING = 1e-3


@dataclass(frozen=True, eq=False)
class DeformationGraph:
    """Points of a surface, and the links between neighbours.

    Attributes:
        curvature: how far the point stands out from its surroundings, from −2 to 2.
        links: the symmetric weights of a Laplacian.
        patches: each point's shares in the overlapping patches that rotate as one.
        on_boundary: the point is on a boundary of the surface.
    """

    points: Float[np.ndarray, "n 3"]
    normals: Float[np.ndarray, "n 3"]
    curvature: Float[np.ndarray, " n"]
    mass: Float[np.ndarray, " n"]
    on_boundary: Bool[np.ndarray, " n"]
    links: scipy.sparse.csr_array
    patches: scipy.sparse.csr_array

    def moved(
        self, points: Float[np.ndarray, "n 3"], frames: Float[np.ndarray, "n 3 3"]
    ) -> "DeformationGraph":
        """The normals rotate with the `frames`. A deformed shape's own would copy what it lies on."""
        return replace(self, points=points, normals=unit(np.einsum("na,nab->nb", self.normals, frames)))

    def reflected(self) -> "DeformationGraph":
        return replace(self, points=self.points @ MIRROR, normals=self.normals @ MIRROR)

    def scaled(self, scale: float) -> "DeformationGraph":
        return replace(self, points=self.points * scale, mass=self.mass * scale**2)

    @cached_property
    def is_loose(self) -> Bool[np.ndarray, " n"]:
        """The point is not in the largest piece."""
        pieces = connected_components(self.links, directed=False)[1]
        return pieces != np.bincount(pieces, self.mass).argmax()

    @property
    def spacing(self) -> float:
        return float(np.sqrt(self.mass.mean()))


@dataclass(frozen=True, eq=False)
class TwoLevelSurface:
    """`fine` has every vertex. `coarse` and `rows` have samples, of which any first few are evenly spread.

    Attributes:
        cells: each vertex's nearest sample.
        distances: between the samples, along the surface.
        is_left_out: the vertex is in no face that counts.
    """

    operators: Operators
    fine: DeformationGraph
    coarse: DeformationGraph
    rows: Rows
    cells: Int[np.ndarray, " n"]
    distances: Float[np.ndarray, "m m"]
    is_left_out: Bool[np.ndarray, " n"]
    is_reflected: bool = False

    @property
    def samples(self) -> Int[np.ndarray, " m"]:
        return self.rows.indices

    @cached_property
    def detour(self) -> float:
        """How much longer than a half circle some ways along the surface are. None is, on a ball or a rod."""
        points = self.coarse.points
        return float(np.quantile(self.distances - np.pi / 2 * cdist(points, points), 0.99))

    @property
    def has_limbs(self) -> bool:
        """That lie side by side."""
        return self.detour > _DETOUR_OF_LIMBS

    @cached_property
    def reflected(self) -> "TwoLevelSurface":
        """The mirror image. `operators` stay, since all that is read of them is intrinsic."""
        rows = replace(self.rows, gradient_y=-self.rows.gradient_y)
        nets = {"fine": self.fine.reflected(), "coarse": self.coarse.reflected()}
        return replace(self, **nets, rows=rows, is_reflected=not self.is_reflected)  # type: ignore[arg-type]

    @cached_property
    def is_open(self) -> bool:
        """It has a boundary that its samples can see, which a pinhole is not."""
        boundary = np.flatnonzero(self.fine.on_boundary)
        loops = connected_components(self.fine.links[boundary][:, boundary], directed=False)[1]
        cells_in_loops = np.unique(np.c_[loops, self.cells[boundary]], axis=0)[:, 0]
        return bool(self.is_left_out.any() or np.bincount(cells_in_loops, minlength=1).max() > 2)

    @cached_property
    def inland(self) -> Float[np.ndarray, " m"]:
        """Each sample's distance to the boundary."""
        return self.distances[:, np.unique(self.cells[self.fine.on_boundary])].min(axis=1, initial=np.inf)

    @property
    def has_pieces(self) -> bool:
        """Loose ones that are more than crumbs."""
        return bool(np.average(self.coarse.is_loose, 0, self.coarse.mass) > _CRUMBS)

    def scaled(self, scale: float) -> "TwoLevelSurface":
        """So many times as long, with the same samples."""
        rows, scale = self.rows, float(scale)
        return replace(
            self,
            operators=self.operators.scaled(scale),
            fine=self.fine.scaled(scale),
            coarse=self.coarse.scaled(scale),
            rows=replace(
                rows,
                basis=rows.basis / scale,
                eigenvalues=rows.eigenvalues / scale**2,
                mass=rows.mass * scale**2,
            ),
            distances=self.distances * scale,
        )


def two_level_surface(operators: Operators, without: Bool[np.ndarray, " f"] | None = None) -> TwoLevelSurface:
    """`without` some faces, it has a boundary there. Their vertices stay, and only hang on the others."""
    points, mass, size = operators.vertices, operators.mass, len(operators.mass)
    mesh, edges, on_boundary = operators.mesh, operators.edges, np.zeros(size, bool)
    # Negative cotangents would reward stretching.
    weights, among = np.clip(operators.edge_weights, 0.05, 5), np.arange(size)
    if without is not None:
        on_boundary[mesh.faces[without]] = True
        mesh = Mesh(mesh.vertices, mesh.faces[~without])
        is_kept, among = np.isin(edge_codes(edges), edge_codes(sides(mesh.faces))), np.unique(mesh.faces)
        weights, edges = np.where(is_kept, weights, _HANGING), edges[is_kept]
        mass = np.bincount(mesh.faces.ravel(), np.repeat(mesh.face_areas() / 3, 3), size) + _HANGING * mass
        mass = mass.astype(np.float32)
    on_boundary[sides(mesh.faces)[faces_per_side(mesh.faces) == 1]] = True
    count = min(max(round(_SAMPLES * mass.sum()), _FEWEST_SAMPLES), len(among))
    samples = spread_vertices(operators, count, 0, among)
    cells = cells_around(operators, samples)
    cells[cells < 0] = KDTree(points[samples]).query(points[cells < 0])[1]
    members = scipy.sparse.csr_array((np.ones(size, np.float32), (np.arange(size), cells)), (size, count))

    links = _symmetric(operators.edges, weights, size)
    averaging, normals = _averaging(links), normals_of(mesh, edges).astype(np.float32)
    for _ in range(round(1.5 * _NORMAL_SCALE**2 * size / mass.sum())):
        normals = averaging @ normals
    normals = unit(normals)
    fine = DeformationGraph(
        points,
        normals,
        _curvature(points, normals, mass, averaging) * ~on_boundary,
        mass,
        on_boundary,
        links,
        averaging @ (averaging @ members),
    )

    touching = np.unique(np.sort(cells[edges], axis=1) @ [count, 1])
    edges = np.stack(np.divmod(touching[touching // count != touching % count], count), axis=1)
    links = _symmetric(edges, np.full(len(edges), 3**-0.5), count)
    coarse = DeformationGraph(
        points[samples],
        normals[samples],
        fine.curvature[samples],
        mass @ members,
        on_boundary[samples],
        links,
        _averaging(links),
    )
    k = min(len(operators.eigenvalues), max(count // _SAMPLES_PER_EIGENPAIR, 8))
    rows = rows_of(operators, k, weighed_samples(operators, samples, coarse.mass, k))
    return TwoLevelSurface(
        operators, fine, coarse, rows, cells, _distances(coarse), ~np.isin(np.arange(size), among)
    )


def _symmetric(
    edges: Int[np.ndarray, "e 2"], values: Float[np.ndarray, " e"], size: int
) -> scipy.sparse.csr_array:
    upper = scipy.sparse.csr_array((values.astype(np.float32), tuple(edges.astype(np.int32).T)), (size, size))
    return upper + upper.T


def _averaging(links: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    """Half a point's own value, and half its neighbours' mean."""
    totals = links.sum(axis=1)
    lazy = links + scipy.sparse.diags_array(totals + np.float32(1e-9))
    return scipy.sparse.csr_array(scipy.sparse.diags_array(1 / lazy.sum(axis=1)) @ lazy)


def _curvature(
    points: Float[np.ndarray, "n 3"],
    normals: Float[np.ndarray, "n 3"],
    mass: Float[np.ndarray, " n"],
    averaging: scipy.sparse.csr_array,
) -> Float[np.ndarray, " n"]:
    smooth = points
    for _ in range(max(round(1.5 * _CURVATURE_SCALE**2 * len(mass) / mass.sum()), 1)):
        smooth = averaging @ smooth
    heights = np.vecdot(points - smooth, normals)
    # Against the shape's own variation, which no meshing changes much. A sphere has none.
    return 2 * np.tanh(heights / (2 * heights.std() + 0.5 * np.abs(heights.mean()) + 1e-9)).astype(np.float32)


def _distances(net: DeformationGraph) -> Float[np.ndarray, "m m"]:
    """Steps to the neighbours' neighbours too, which straightens the paths."""
    steps = scipy.sparse.triu(net.patches @ net.patches, k=1, format="coo")
    edges = np.stack([steps.row, steps.col], axis=1)
    distances = dijkstra(_symmetric(edges, edge_lengths(net.points, edges) + 1e-9, len(net.points)))
    return np.minimum(distances, distances[np.isfinite(distances)].max()).astype(np.float32)
