"""Meshes of the mannequin at rest, and the template points that link them."""

from functools import cache

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from syncdiff_jax.data.figures import body
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.resample.remesh import collapse_edges, flip_edges, subdivide
from syncdiff_jax.geometry.topology import edge_lengths, sides

TEMPLATE_POINTS = 5000

_GRID_STEP = 0.015
_GRID_BOUNDS = ((-0.86, 0.86), (-0.05, 1.86), (-0.19, 0.22))
# The sizes of the shared meshes that each figure's own is thinned from.
_STOCK_SIZES = (7500, 2500)
# Thinning by less than this factor would leave much of the shared connectivity.
_LEAST_THINNING = 1.5


def rest_mesh(count: int, rng: np.random.Generator) -> Mesh:
    """A random mesh of about `count` vertices, in random order."""
    subdivisions = 0
    while count * _LEAST_THINNING > _STOCK_SIZES[0]:
        count, subdivisions = round((count + 6) / 4), subdivisions + 1
    stock = _stock(min(size for size in _STOCK_SIZES if size >= count * _LEAST_THINNING))
    mesh = _thin(stock, count, rng)
    for _ in range(subdivisions):
        mesh = subdivide(mesh, len(mesh.edges()))
        mesh = Mesh(body.project(mesh.vertices)[0], mesh.faces)
    order = rng.permutation(len(mesh.vertices))
    return Mesh(mesh.vertices[order], rng.permutation(np.argsort(order)[mesh.faces]))


@cache
def template() -> tuple[Float[np.ndarray, "points 3"], Float[np.ndarray, "points 3"]]:
    """The template points and their normals: uniform by area, and in random order."""
    mesh = _stock(_STOCK_SIZES[0])
    areas = mesh.face_areas()
    rng = np.random.default_rng(0)
    faces = rng.choice(mesh.faces, TEMPLATE_POINTS, replace=False, p=areas / areas.sum())
    return body.project(mesh.vertices[faces].mean(axis=1))


def template_to_vertex(mesh: Mesh, normals: Float[np.ndarray, "n 3"]) -> Int[np.ndarray, " points"]:
    """The vertex of a rest mesh that is nearest to each template point, on the same side of the skin."""
    points, point_normals = template()
    # On a coarse mesh the nearest vertex in space may be on the other leg, or on the back of the hand.
    weight = 0.3 * np.sqrt(mesh.face_areas().mean())
    tree = KDTree(np.hstack([mesh.vertices, weight * normals]))
    return tree.query(np.hstack([points, weight * point_normals]))[1]


@cache
def _stock(size: int) -> Mesh:
    source = _sample_body() if size == _STOCK_SIZES[0] else _stock(_STOCK_SIZES[0])
    return _thin(source, size, np.random.default_rng(size))


def _sample_body() -> Mesh:
    from skimage.measure import marching_cubes

    axes = [np.arange(low, high, _GRID_STEP) for low, high in _GRID_BOUNDS]
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    distances = np.array([body.signed_distance(slab.reshape(-1, 3)) for slab in grid]).reshape(grid.shape[:3])
    # Keeping the surface off the grid's nodes leaves every triangle some area.
    distances = np.copysign(np.maximum(np.abs(distances), 0.01 * _GRID_STEP), distances)
    vertices, faces, _, _ = marching_cubes(distances, 0.0)
    return Mesh(grid[0, 0, 0] + _GRID_STEP * vertices.astype(float), faces.astype(np.int64))


def _thin(mesh: Mesh, count: int, rng: np.random.Generator) -> Mesh:
    """Collapses edges until `count` vertices are left, keeping the triangles even and on the skin.

    A quadric simplifier would keep neither the genus nor even triangles.
    """
    relaxed_at = len(mesh.vertices)
    while (excess := len(mesh.vertices) - count) > 0:
        mesh = flip_edges(collapse_edges(mesh, _short_edges(mesh, rng), excess)[0], rounds=1)
        if len(mesh.vertices) < 0.75 * relaxed_at:
            mesh, relaxed_at = _relax(mesh), len(mesh.vertices)
    for _ in range(3):
        mesh = _relax(mesh)
    return Mesh(body.project(mesh.vertices)[0], mesh.faces)


def _short_edges(mesh: Mesh, rng: np.random.Generator) -> Int[np.ndarray, "e 2"]:
    """About the shortest third for their place on the body, in an order that differs with the seed."""
    edges = sides(mesh.faces)
    edges = edges[edges[:, 0] < edges[:, 1]]
    lengths = edge_lengths(mesh.vertices, edges) / body.edge_scale(mesh.vertices)[edges].sum(axis=1)
    return edges[np.argsort(lengths * rng.uniform(0.8, 1.2, len(edges)))[: len(edges) // 3]]


def _relax(mesh: Mesh) -> Mesh:
    """Slides each vertex along the skin to the centre of its triangles, then flips edges."""
    vertices, normals = body.project(mesh.vertices)
    weights = (
        Mesh(vertices, mesh.faces).face_areas() / body.edge_scale(vertices)[mesh.faces].mean(axis=1) ** 2
    )
    weighted = weights[:, None] * np.column_stack([vertices[mesh.faces].mean(axis=1), np.ones(len(weights))])
    sums = np.stack([np.bincount(mesh.faces.ravel(), np.repeat(column, 3)) for column in weighted.T], axis=1)
    shift = sums[:, :3] / sums[:, 3:] - vertices
    shift -= normals * np.sum(shift * normals, axis=1, keepdims=True)
    return flip_edges(Mesh(vertices + shift, mesh.faces), rounds=2)
