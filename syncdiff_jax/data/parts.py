"""Parts cut from bent copies of whole shapes. Where each vertex came from is known without labels."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Float
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.transform import Rotation

from syncdiff_jax.data.dataset import Entry, Part, Split
from syncdiff_jax.errors import InputError
from syncdiff_jax.figures.cutting import largest_piece_of, lowest_share
from syncdiff_jax.geometry.geodesics import edge_graph
from syncdiff_jax.geometry.operators import Operators, compute_operators, laplacian_and_mass, surface_area
from syncdiff_jax.mesh import Mesh, load_mesh
from syncdiff_jax.mesh.surface import clean_surface

# Enough for samples of a part, and few enough that its eigenbasis costs about one training step.
_VERTICES = 2600
_LEAST_SHARE_OF_VERTICES = 0.16
_BENDING_MODES, _MOST_BENDING = 15, 0.22
_KEPT_AREA, _HOLES, _SHARE_CUT_BY_A_PLANE = (0.2, 0.9), (4, 30), 0.6
_ATTEMPTS_PER_PART = 20


def with_parts(split: Split, count: int, eigenpairs: int) -> Split:
    """Adds `count` parts of each shape that is the X of some pair, and a pair for each part."""
    parts, wholes = [], []
    for index in np.unique(split.pairs[:, 0]):
        whole = split.entries[index]
        for number, part in enumerate(_parts_of(whole, count, eigenpairs, np.random.default_rng(index))):
            parts.append(Entry(f"{whole.name}, part {number}", whole.path, part=part))
            wholes.append(index)
    pairs = np.stack([wholes, len(split.entries) + np.arange(len(parts))], axis=1)
    return replace(split, entries=(*split.entries, *parts), pairs=np.vstack([split.pairs, pairs]), truth=None)


def _parts_of(whole: Entry, count: int, eigenpairs: int, rng: np.random.Generator) -> list[Part]:
    mesh = load_mesh(whole.path)
    if mesh.is_point_cloud:
        raise InputError(f"{whole.path}: a point cloud cannot be cut into parts; set data.parts to 0")
    centred = (mesh.vertices - mesh.vertices.mean(axis=0)) / np.sqrt(surface_area(mesh))
    coarse = clean_surface(Mesh(centred, mesh.faces), str(whole.path), _VERTICES).mesh
    fewest = max(_LEAST_SHARE_OF_VERTICES * len(coarse.vertices), 2 * eigenpairs)
    drawn = islice(_draw_parts(coarse, rng), _ATTEMPTS_PER_PART * count)
    parts = list(islice((part for part in drawn if len(part.origins) >= fewest), count))
    if len(parts) < count:
        raise InputError(f"{whole.path}: too coarse for parts with {eigenpairs} eigenfunctions")
    return parts


def _draw_parts(mesh: Mesh, rng: np.random.Generator) -> Iterator[Part]:
    operators = compute_operators(mesh, _BENDING_MODES + 1, area=1.0)
    graph, (laplacian, mass) = edge_graph(operators), laplacian_and_mass(mesh)
    poisson = scipy.sparse.linalg.splu((laplacian + 1e-6 * scipy.sparse.diags_array(mass)).tocsc())
    while True:
        bent = poisson.solve(_bent_divergence(operators, rng))
        if rng.random() < _SHARE_CUT_BY_A_PLANE:
            near_an_axis = np.eye(3)[rng.integers(3)] * rng.choice([-10, 10]) * rng.integers(2)
            heights = bent @ (near_an_axis + rng.normal(size=3))
        else:
            centres = rng.choice(len(mass), rng.integers(*_HOLES), p=mass / mass.sum())
            heights = -dijkstra(graph, indices=centres, min_only=True)
        kept = lowest_share(heights, mass, rng.uniform(*_KEPT_AREA))
        piece, used = largest_piece_of(Mesh(mesh.vertices, mesh.faces[kept[mesh.faces].all(axis=1)]))
        yield Part(Mesh(bent[used], piece.faces), piece.vertices.astype(np.float32))


def _bent_divergence(operators: Operators, rng: np.random.Generator) -> Float[np.ndarray, "n 3"]:
    """L·V for a V whose edges are the mesh's, turned by a smooth random field of rotations."""
    sizes = rng.uniform(0, _MOST_BENDING) / np.sqrt(1 + np.arange(_BENDING_MODES) / 4)
    field = operators.basis[:, 1:] @ (sizes[:, None] * rng.normal(size=(_BENDING_MODES, 3)))
    rotations, (tails, heads) = Rotation.from_rotvec(field).as_matrix(), operators.edges.T
    steps = operators.edge_weights[:, None] * (operators.vertices[tails] - operators.vertices[heads])
    turned = np.einsum("eab,eb->ea", rotations[tails] + rotations[heads], steps) / 2
    divergence = np.zeros((len(field), 3))
    np.add.at(divergence, tails, turned)
    np.subtract.at(divergence, heads, turned)
    return divergence
