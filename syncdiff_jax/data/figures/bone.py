"""A lumpy surface with no symmetry, which stands in for a bone."""

import numpy as np

from syncdiff_jax.geometry.mesh import Mesh

_LUMPS = 9


def make_bone(seed: int, *, left: bool = False, subdivisions: int = 4) -> Mesh:
    """One of a family whose lumps vary with the seed. Vertex i is the same place on all of them."""
    import trimesh

    sphere = trimesh.creation.icosphere(subdivisions)
    family, own = np.random.default_rng(3), np.random.default_rng([seed, 1])
    centres = family.normal(size=(_LUMPS, 3)) + own.normal(0, 0.04, (_LUMPS, 3))
    centres /= np.linalg.norm(centres, axis=1, keepdims=True)
    heights = family.uniform(0.3, 0.8, _LUMPS) * own.uniform(0.8, 1.2, _LUMPS)
    radii = 1 + np.exp(14 * (sphere.vertices @ centres.T - 1)) @ heights
    vertices = radii[:, None] * sphere.vertices * [1.7, 1.0, 0.8] * own.uniform(0.93, 1.07, 3)
    faces = np.array(sphere.faces)
    return Mesh(vertices * [-1, 1, 1], faces[:, ::-1].copy()) if left else Mesh(vertices, faces)
