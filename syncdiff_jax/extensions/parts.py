"""Parts cut from bent copies of whole shapes. Where each vertex came from is known without labels."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
from scipy.sparse.csgraph import dijkstra

from syncdiff_jax.data.dataset import Entry, Generated, Split
from syncdiff_jax.data.figures.cutting import largest_piece_of, lowest_share
from syncdiff_jax.errors import InputError
from syncdiff_jax.extensions.bender import Bender
from syncdiff_jax.geometry.geodesics import edge_graph
from syncdiff_jax.geometry.mesh import Mesh

# Enough for samples of a part, and few enough that its eigenbasis costs about one training step.
_VERTICES = 2600
_LEAST_SHARE_OF_VERTICES = 0.16
_KEPT_AREA, _HOLES, _SHARE_CUT_BY_A_PLANE = (0.2, 0.9), (4, 30), 0.6
_ATTEMPTS_PER_PART = 20


def with_parts(split: Split, count: int, eigenpairs: int) -> Split:
    """Adds `count` parts of each shape that is the X of some pair, and a pair for each part."""
    parts, wholes = [], []
    for index in np.unique(split.pairs[:, 0]):
        whole = split.entries[index]
        for number, part in enumerate(_parts_of(whole, count, eigenpairs, np.random.default_rng(index))):
            parts.append(Entry(f"{whole.name}, part {number}", whole.path, generated=part))
            wholes.append(index)
    pairs = np.stack([wholes, len(split.entries) + np.arange(len(parts))], axis=1)
    return replace(split, entries=(*split.entries, *parts), pairs=np.vstack([split.pairs, pairs]), truth=None)


def _parts_of(whole: Entry, count: int, eigenpairs: int, rng: np.random.Generator) -> list[Generated]:
    bender = Bender(whole, _VERTICES)
    fewest = max(_LEAST_SHARE_OF_VERTICES * len(bender.mass), 2 * eigenpairs)
    drawn = islice(_draw_parts(bender, rng), _ATTEMPTS_PER_PART * count)
    parts = list(islice((part for part in drawn if len(part.origins) >= fewest), count))
    if len(parts) < count:
        raise InputError(f"{whole.path}: too coarse for parts with {eigenpairs} eigenfunctions")
    return parts


def _draw_parts(bender: Bender, rng: np.random.Generator) -> Iterator[Generated]:
    mesh, mass, graph = bender.mesh, bender.mass, edge_graph(bender.operators)
    while True:
        bent = bender.bent(rng)
        if rng.random() < _SHARE_CUT_BY_A_PLANE:
            near_an_axis = np.eye(3)[rng.integers(3)] * rng.choice([-10, 10]) * rng.integers(2)
            heights = bent @ (near_an_axis + rng.normal(size=3))
        else:
            centres = rng.choice(len(mass), rng.integers(*_HOLES), p=mass / mass.sum())
            heights = -dijkstra(graph, indices=centres, min_only=True)
        kept = lowest_share(heights, mass, rng.uniform(*_KEPT_AREA))
        piece, used = largest_piece_of(Mesh(mesh.vertices, mesh.faces[kept[mesh.faces].all(axis=1)]))
        yield Generated(Mesh(bent[used], piece.faces), piece.vertices.astype(np.float32))
