"""Generated training shapes: a given shape is deformed, then damaged. Each vertex's origin is known.

- A part is bent, and cut by a plane or by holes. It is paired with the whole shape.
- A variant has other proportions, and is remeshed with noise, and at times with holes or merged limbs.
- A build is far stouter or leaner, as another species is. An encoder that has seen only a few species tells
  their ends apart by their proportions, and swaps those of a species that has others.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from syncdiff_jax.data.dataset import Entry, Generated, Split
from syncdiff_jax.data.figures.cutting import largest_piece_of, lowest_share, with_caps
from syncdiff_jax.data.figures.fusing import weld
from syncdiff_jax.data.preparing import Preparation, prepare_entries
from syncdiff_jax.errors import InputError
from syncdiff_jax.extensions.deformation import Deformer
from syncdiff_jax.geometry.geodesics import edge_graph
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.prepared import Prepared
from syncdiff_jax.geometry.resample.simplify import simplify
from syncdiff_jax.geometry.topology import boundary_sides, faces_per_side
from syncdiff_jax.training.data_sets import Data

# Parts and builds have enough vertices for samples, and so few that an eigenbasis costs about one step.
_VERTICES, _VARIANT_VERTICES = 2600, 6000
_ATTEMPTS_PER_SHAPE, _PAIRS_PER_BUILD = 20, 20
# At unit area, diffusion for these times draws a limb, and a trunk, in to its axis.
_LIMB_TIME, _TRUNK_TIME = 2e-3, 1e-2
# Two places are merged where they are this near in space, and this far apart along the surface.
_NEAR, _FAR = 0.03, 0.3

Draw = Callable[[Deformer, np.random.Generator], Generated]


def with_parts(data: Data, count: int) -> Data:
    """Adds `count` parts of each shape that is the X of some pair, and a pair for each part."""
    wholes = np.unique(data.split.pairs[:, 0])
    grown = _generate(data, wholes, count, "part", _part, _VERTICES, 0.16)
    pairs = np.stack([np.repeat(wholes, count), np.arange(len(data.shapes), len(grown.shapes))], axis=1)
    return _with_pairs(grown, np.vstack([data.split.pairs, pairs]))


def with_variants(data: Data, count: int, across: bool = False) -> Data:
    """Adds `count` variants of each shape, and as many pairs again: each variant's with its own shape.

    With `across`, for shapes that will share a template, the new pairs are of any two shapes or variants.
    """
    given = np.arange(len(data.shapes))
    grown = _generate(data, given, count, "variant", _variant, _VARIANT_VERTICES, 0)
    pairs = np.stack([np.repeat(given, count), np.arange(len(given), len(grown.shapes))], axis=1)
    pairs = np.tile(pairs, (max(len(data.split.pairs) // len(pairs), 1), 1))
    if across:
        pairs = np.random.default_rng(0).integers(len(grown.shapes), size=pairs.shape)
    return _with_pairs(grown, np.vstack([data.split.pairs, pairs]))


def with_builds(data: Data, count: int, *, cut: bool = False, crop: bool = False) -> Data:
    """Adds `count` builds of each shape. The pairs are then of any two builds, so they need a template.

    With `cut`, each is only what lies on one side of a random plane, at the scale of the whole.
    With `crop`, each is as `match` meets a scan: most or all of it, open or capped, and at unit area.
    """
    given = [index for index, entry in enumerate(data.split.entries) if not entry.generated]
    grown = _generate(data, given, count, "build", partial(_build, cut, crop), _VERTICES, 0.17)
    builds = len(given) * count
    pairs = np.random.default_rng(0).integers(builds, size=(_PAIRS_PER_BUILD * builds, 2))
    return _with_pairs(grown, len(data.shapes) + pairs)


def with_origins(shape: Prepared, origins: Float[np.ndarray, "n 3"]) -> Prepared:
    return replace(shape, extras={**shape.extras, "origins": origins.__getitem__})


def origins_of(shape: Prepared) -> Float[np.ndarray, "n 3"] | None:
    """Each vertex's position on a template or on the shape that it was made from, where that is known."""
    origins = shape.extras["origins"](np.arange(shape.size)) if "origins" in shape.extras else None
    return None if origins is None or np.isnan(origins).all() else origins


def _generate(
    data: Data, sources: Iterable[int], count: int, kind: str, draw: Draw, vertices: int, least_share: float
) -> Data:
    """The seed is the source's index, so that a run with another seed finds the operators in the cache."""
    entries, parents, spectrum = [], [], data.shapes[0].spectrum
    for index in sources:
        entry, deformer, rng = (
            data.split.entries[index],
            Deformer(data.shapes[index], vertices),
            np.random.default_rng(index),
        )
        fewest = max(least_share * len(deformer.mass), 2 * spectrum.eigenpairs) if least_share else 0
        drawn = (draw(deformer, rng) for _ in range(_ATTEMPTS_PER_SHAPE * count))
        found = list(islice((each for each in drawn if len(each.origins) >= fewest), count))
        if len(found) < count:
            raise InputError(
                f"{entry.path}: too coarse for {kind}s with {spectrum.eigenpairs} eigenfunctions"
            )
        entries += [
            Entry(f"{entry.name}, {kind} {n}", entry.path, generated=each) for n, each in enumerate(found)
        ]
        parents += [(data.shapes[index], each.origins) for each in found]
    preparation = Preparation(spectrum.eigenpairs, seam_angle=spectrum.seam_angle)
    prepared = prepare_entries(entries, preparation, data.shapes[0].memory)
    shapes = [_inheriting(shape, *parent) for shape, parent in zip(prepared, parents, strict=True)]
    return Data(replace(data.split, entries=(*data.split.entries, *entries)), (*data.shapes, *shapes))


def _inheriting(shape: Prepared, parent: Prepared, origins: Float[np.ndarray, "n 3"]) -> Prepared:
    """Each vertex takes the extras of the parent's vertex that is nearest to its origin."""

    def at(key: str, rows: Int[np.ndarray, " m"]) -> np.ndarray:
        nearest = shape.kept("parent's rows", lambda: KDTree(parent.operators.vertices).query(origins)[1])
        return parent.extras[key](nearest[rows])

    return with_origins(replace(shape, extras={key: partial(at, key) for key in parent.extras}), origins)


def _with_pairs(data: Data, pairs: Int[np.ndarray, "pairs 2"]) -> Data:
    return Data(Split(data.split.entries, pairs, None, data.split.note), data.shapes)


def _part(deformer: Deformer, rng: np.random.Generator) -> Generated:
    mesh, mass, bent = deformer.mesh, deformer.mass, deformer.bent(rng)
    if rng.random() < 0.6:
        near_an_axis = np.eye(3)[rng.integers(3)] * rng.choice([-10, 10]) * rng.integers(2)
        heights = bent @ (near_an_axis + rng.normal(size=3))
    else:
        holes = rng.choice(len(mass), rng.integers(4, 30), p=mass / mass.sum())
        heights = -dijkstra(edge_graph(deformer.operators), indices=holes, min_only=True)
    piece, used = _piece(Mesh(bent, mesh.faces), lowest_share(heights, mass, rng.uniform(0.2, 0.9)))
    return Generated(piece, mesh.vertices[used].astype(np.float32))


def _variant(deformer: Deformer, rng: np.random.Generator) -> Generated:
    swollen = deformer.swollen(rng, most=0.12, time=_LIMB_TIME)
    damaged = mesh = Mesh(deformer.bent(rng, swollen, growth=0.085), deformer.mesh.faces)
    graph, fault = edge_graph(deformer.operators), rng.random()
    if fault < 0.15:
        holes = rng.choice(len(mesh.vertices), rng.integers(2, 10))
        distances = dijkstra(graph, indices=holes, min_only=True)
        damaged = _piece(mesh, ~lowest_share(distances, deformer.mass, rng.uniform(0, 0.04)))[0]
    elif fault > 0.85:
        damaged = _merged(mesh, graph, rng)
    remeshed = simplify(damaged, int(rng.uniform(0.45, 0.9) * len(damaged.vertices)))[0]
    origins = deformer.mesh.vertices[KDTree(mesh.vertices).query(remeshed.vertices)[1]]
    noisy = remeshed.vertices + rng.normal(0, rng.uniform(0, 0.0012), remeshed.vertices.shape)
    return Generated(_at_unit_area(Mesh(noisy, remeshed.faces)), origins.astype(np.float32))


def _build(cut: bool, crop: bool, deformer: Deformer, rng: np.random.Generator) -> Generated:
    origins = deformer.mesh.vertices
    axes = np.linalg.eigh(np.cov(origins.T, aweights=deformer.mass))[1]
    swollen = deformer.swollen(rng, most=0.24, time=rng.choice([_LIMB_TIME, _TRUNK_TIME]))
    stretch = (axes * np.exp(rng.normal(0, 0.14, 3))) @ axes.T
    mesh = _at_unit_area(Mesh(deformer.bent(rng, swollen @ stretch, growth=0.17), deformer.mesh.faces))
    if cut or crop:
        heights = mesh.vertices @ rng.normal(size=3)
        share = rng.uniform(0.5, 1.1) if crop else rng.uniform(0.25, 0.75)  # Over one leaves the build whole.
        mesh, used = _piece(mesh, lowest_share(heights, deformer.mass, share) | (share >= 1))
        origins = origins[used]
    if crop and rng.random() < 0.5:
        boundary = boundary_sides(mesh.faces)
        mesh, origins = with_caps(mesh, boundary), with_caps(Mesh(origins, mesh.faces), boundary).vertices
    return Generated(_at_unit_area(mesh) if crop else mesh, origins.astype(np.float32))


def _piece(mesh: Mesh, kept: np.ndarray) -> tuple[Mesh, Int[np.ndarray, " m"]]:
    return largest_piece_of(Mesh(mesh.vertices, mesh.faces[kept[mesh.faces].all(axis=1)]))


def _at_unit_area(mesh: Mesh) -> Mesh:
    return Mesh(mesh.vertices / np.sqrt(mesh.face_areas().sum()), mesh.faces)


def _merged(mesh: Mesh, graph: scipy.sparse.csr_array, rng: np.random.Generator) -> Mesh:
    """Joined at one place where two parts of a closed surface nearly touch, if it has one."""
    close = KDTree(mesh.vertices).query_pairs(_NEAR, output_type="ndarray")
    if len(close) and (faces_per_side(mesh.faces) == 2).all():
        for one, other in rng.choice(close, 200):
            if np.isinf((around := dijkstra(graph, indices=one, limit=_FAR))[other]):
                return weld(mesh, around < _FAR / 3, dijkstra(graph, indices=other) < _FAR / 3)[0]
    return mesh
