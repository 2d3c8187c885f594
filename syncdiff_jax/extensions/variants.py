"""Whole shapes as another scan of another body might show them. Each vertex's origin needs no label."""

from dataclasses import replace

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from syncdiff_jax.data.dataset import Entry, Generated, Split
from syncdiff_jax.data.figures.cutting import largest_piece_of, lowest_share
from syncdiff_jax.data.figures.fusing import weld
from syncdiff_jax.extensions.bender import Bender
from syncdiff_jax.geometry.geodesics import edge_graph
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.resample.simplify import simplify
from syncdiff_jax.geometry.topology import faces_per_side

_VERTICES, _KEPT_VERTICES = 6000, (0.45, 0.9)
_MOST_GROWTH, _MOST_SWELLING, _MOST_NOISE = 0.085, 0.12, 0.0012
# At unit area, diffusion for this long draws a limb in to its axis.
_LIMB_TIME = 2e-3
_SHARE_WITH_HOLES, _HOLES, _MOST_LOST_AREA = 0.15, (2, 10), 0.04
# Parts are merged where they are this near in space, and this far apart along the surface.
_SHARE_MERGED, _NEAR, _FAR = 0.15, 0.03, 0.3


def with_variants(split: Split, count: int, across: bool = False) -> Split:
    """Adds `count` variants of each shape, and as many pairs again: each variant's with its own shape.

    With `across`, for shapes that will share a template, the new pairs are of any two shapes or variants.
    """
    variants, originals = [], np.repeat(np.arange(len(split.entries)), count)
    for index, entry in enumerate(split.entries):
        bender, rng = Bender(entry, _VERTICES), np.random.default_rng(index)
        variants += [
            Entry(f"{entry.name}, variant {number}", entry.path, generated=_variant(bender, rng))
            for number in range(count)
        ]
    pairs = np.stack([originals, len(split.entries) + np.arange(len(variants))], axis=1)
    pairs = np.tile(pairs, (max(len(split.pairs) // len(pairs), 1), 1))
    if across:
        pairs = np.random.default_rng(0).integers(len(split.entries) + len(variants), size=pairs.shape)
    return Split((*split.entries, *variants), np.vstack([split.pairs, pairs]), None, split.note)


def _variant(bender: Bender, rng: np.random.Generator) -> Generated:
    mesh = Mesh(
        bender.bent(rng, bender.swollen(rng, _MOST_SWELLING, _LIMB_TIME), _MOST_GROWTH), bender.mesh.faces
    )
    origins, graph, fault = bender.mesh.vertices, edge_graph(bender.operators), rng.random()
    if fault < _SHARE_WITH_HOLES:
        distances = dijkstra(graph, indices=rng.choice(len(origins), rng.integers(*_HOLES)), min_only=True)
        lost = lowest_share(distances, bender.mass, rng.uniform(0, _MOST_LOST_AREA))
        damaged = largest_piece_of(Mesh(mesh.vertices, mesh.faces[~lost[mesh.faces].any(axis=1)]))[0]
    else:
        damaged = _merged(mesh, graph, rng) if fault > 1 - _SHARE_MERGED else mesh
    remeshed = simplify(damaged, int(rng.uniform(*_KEPT_VERTICES) * len(damaged.vertices)))[0]
    origins = origins[KDTree(mesh.vertices).query(remeshed.vertices)[1]]
    noisy = remeshed.vertices + rng.normal(0, rng.uniform(0, _MOST_NOISE), remeshed.vertices.shape)
    at_unit_area = replace(remeshed, vertices=noisy / np.sqrt(Mesh(noisy, remeshed.faces).face_areas().sum()))
    return Generated(at_unit_area, origins.astype(np.float32))


def _merged(mesh: Mesh, graph: scipy.sparse.csr_array, rng: np.random.Generator) -> Mesh:
    """Joined at one place where two parts of a closed surface nearly touch, if it has one."""
    close = KDTree(mesh.vertices).query_pairs(_NEAR, output_type="ndarray")
    if len(close) and (faces_per_side(mesh.faces) == 2).all():
        for one, other in rng.choice(close, 200):
            if np.isinf((around := dijkstra(graph, indices=one, limit=_FAR))[other]):
                return weld(mesh, around < _FAR / 3, dijkstra(graph, indices=other) < _FAR / 3)[0]
    return mesh
