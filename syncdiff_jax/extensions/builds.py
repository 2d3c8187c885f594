"""Each shape as a relative of another build might look: stouter or leaner, with longer or shorter limbs.

An encoder that has seen only a few species tells their ends apart by their proportions, and swaps those
of a species that has others.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from syncdiff_jax.data.dataset import Entry, Generated, Split
from syncdiff_jax.data.figures.cutting import largest_piece_of, lowest_share, with_lids
from syncdiff_jax.errors import InputError
from syncdiff_jax.extensions.bender import Bender
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.topology import rim_sides

_VERTICES = 2600
# Deviations of logarithms: of the thickness, of the local size, and of the length along a principal axis.
_SWELLING, _GROWTH, _STRETCH = 0.24, 0.17, 0.14
# At unit area, diffusion for these times draws a limb, and a trunk, in to its axis.
_CORE_TIMES = (2e-3, 1e-2)
_KEPT_AREA, _LEAST_SHARE_OF_VERTICES = (0.25, 0.75), 0.17
# A share over one leaves the build whole.
_CROPPED_AREA, _SHARE_WITH_LIDS = (0.5, 1.1), 0.5
_ATTEMPTS_PER_BUILD = 20
_PAIRS_PER_BUILD = 20


def with_builds(split: Split, count: int, eigenpairs: int, *, cut: bool = False, crop: bool = False) -> Split:
    """Adds `count` builds of each shape. The pairs are then of any two builds, so they need a template.

    With `cut`, each is only what lies on one side of a random plane, at the scale of the whole.
    With `crop`, each is as `match` meets a scan: most or all of it, open or under lids, and at unit area.
    """
    builds = []
    for index, entry in enumerate(each for each in split.entries if not each.generated):
        bender = Bender(entry, _VERTICES)
        fewest = max(_LEAST_SHARE_OF_VERTICES * len(bender.mass), 2 * eigenpairs)
        drawn = islice(_draw(bender, np.random.default_rng(index), cut, crop), _ATTEMPTS_PER_BUILD * count)
        found = list(islice((build for build in drawn if len(build.origins) >= fewest), count))
        if len(found) < count:
            raise InputError(f"{entry.path}: too coarse for builds with {eigenpairs} eigenfunctions")
        builds += [Entry(f"{entry.name}, build {n}", entry.path, generated=b) for n, b in enumerate(found)]
    pairs = np.random.default_rng(0).integers(len(builds), size=(_PAIRS_PER_BUILD * len(builds), 2))
    return Split((*split.entries, *builds), len(split.entries) + pairs, None, split.note)


def _draw(bender: Bender, rng: np.random.Generator, cut: bool, crop: bool) -> Iterator[Generated]:
    rest, faces = bender.mesh.vertices, bender.mesh.faces
    axes = np.linalg.eigh(np.cov(rest.T, aweights=bender.mass))[1]
    while True:
        swollen = bender.swollen(rng, _SWELLING, rng.choice(_CORE_TIMES))
        stretch = (axes * np.exp(rng.normal(0, _STRETCH, 3))) @ axes.T
        vertices = bender.bent(rng, swollen @ stretch, _GROWTH)
        vertices /= np.sqrt(Mesh(vertices, faces).face_areas().sum())
        mesh, origins = Mesh(vertices, faces), rest
        if cut or crop:
            heights, share = (
                vertices @ rng.normal(size=3),
                rng.uniform(*(_CROPPED_AREA if crop else _KEPT_AREA)),
            )
            kept = lowest_share(heights, bender.mass, share) | (share >= 1)
            mesh, used = largest_piece_of(Mesh(vertices, faces[kept[faces].all(axis=1)]))
            origins = rest[used]
        if crop:
            if rng.random() < _SHARE_WITH_LIDS:
                rim = rim_sides(mesh.faces)
                mesh, origins = with_lids(mesh, rim), with_lids(Mesh(origins, mesh.faces), rim).vertices
            mesh = Mesh(mesh.vertices / np.sqrt(mesh.face_areas().sum()), mesh.faces)
        yield Generated(mesh, origins.astype(np.float32))
