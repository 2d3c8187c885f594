"""Normals, tangent frames and least-squares gradients."""

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int
from scipy.sparse import csgraph

from syncdiff_jax.geometry.mesh import Mesh, unit

_RIDGE = 1e-5


def normals_of(mesh: Mesh, edges: Int[np.ndarray, "e 2"]) -> Float[np.ndarray, "n 3"]:
    """From the faces or, for a point cloud, from the neighbours that `edges` join."""
    return point_normals(mesh.vertices, edges) if mesh.is_point_cloud else vertex_normals(mesh)


def vertex_normals(mesh: Mesh) -> Float[np.ndarray, "n 3"]:
    """The normalised sum of the adjacent faces' unit normals."""
    corners = np.repeat(unit(mesh.face_normals()), 3, axis=0)
    return unit(_sum_by(mesh.faces.ravel(), corners, len(mesh.vertices)))


def point_normals(
    points: Float[np.ndarray, "n 3"], edges: Int[np.ndarray, "e 2"]
) -> Float[np.ndarray, "n 3"]:
    """Plane fits, oriented along a spanning tree of the flattest edges (Hoppe et al. 1992), then outwards."""
    n = len(points)
    tails, heads = _both_ways(edges)
    steps = unit(points[heads] - points[tails])
    spread = _sum_by(tails, (steps[:, :, None] * steps[:, None, :]).reshape(-1, 9), n)
    normals = np.linalg.eigh(spread.reshape(n, 3, 3))[1][:, :, 0]

    # An edge that leaves the tangent plane may join two facing sheets, whose normals are opposite.
    cost = 1.001 - np.abs(_dot(normals[tails], normals[heads])) + np.abs(_dot(normals[tails], steps))
    graph = scipy.sparse.csr_array((cost, (tails, heads)), shape=(n, n))
    tree = csgraph.minimum_spanning_tree(graph + graph.T)
    labels = csgraph.connected_components(tree, directed=False)[1]
    for root in np.unique(labels, return_index=True)[1]:
        order, parents = csgraph.breadth_first_order(tree, root, directed=False)
        for point in order[1:]:
            if normals[point] @ normals[parents[point]] < 0:
                normals[point] *= -1
        if _dot(normals[order], points[order] - points[order].mean(axis=0)).sum() < 0:
            normals[order] *= -1
    return normals


def gradient_matrices(
    vertices: Float[np.ndarray, "n 3"], normals: Float[np.ndarray, "n 3"], edges: Int[np.ndarray, "e 2"]
) -> tuple[scipy.sparse.csr_array, scipy.sparse.csr_array]:
    """Matrices that take vertex values to their least-squares gradient along each tangent axis."""
    n = len(vertices)
    axis = np.where(np.abs(normals[:, :1]) < 0.9, [1.0, 0, 0], [0, 1.0, 0])
    tangent_x = unit(axis - _dot(axis, normals)[:, None] * normals)
    tangent_y = np.cross(normals, tangent_x)

    tails, heads = _both_ways(edges)
    steps = vertices[heads] - vertices[tails]
    u, v = _dot(steps, tangent_x[tails]), _dot(steps, tangent_y[tails])
    uu, uv, vv = _sum_by(tails, np.stack([u * u, u * v, v * v], axis=1), n)[tails].T
    uu, vv = uu + _RIDGE, vv + _RIDGE

    def differences(numerator: np.ndarray) -> scipy.sparse.csr_array:
        matrix = scipy.sparse.csr_array((numerator / (uu * vv - uv**2), (tails, heads)), shape=(n, n))
        return (matrix - scipy.sparse.diags_array(matrix.sum(axis=1))).tocsr()

    return differences(vv * u - uv * v), differences(uu * v - uv * u)


def _both_ways(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return edges.T.ravel(), edges.T[::-1].ravel()


def _sum_by(index: np.ndarray, rows: np.ndarray, count: int) -> np.ndarray:
    return np.stack([np.bincount(index, column, count) for column in rows.T], axis=1)


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", first, second)
