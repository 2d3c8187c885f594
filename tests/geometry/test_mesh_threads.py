"""Preprocessing calls native libraries from a pool, and must get what one thread gets."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse
import trimesh

from syncdiff_jax.geometry import eigenbasis
from syncdiff_jax.geometry.load import as_mesh
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.operators import compute_operators, laplacian_and_mass
from syncdiff_jax.geometry.resample.simplify import simplify
from syncdiff_jax.geometry.resample.triangulate import triangulate
from syncdiff_jax.geometry.walking import nearest_along_edges

pytestmark = pytest.mark.thorough

BALL = as_mesh(trimesh.creation.icosphere(3), "ball")


def arpack(mesh):
    matrix = laplacian_and_mass(mesh)[0] + scipy.sparse.diags_array(mesh.vertices[:, 0])
    return eigenbasis._arpack(lambda vector: matrix @ vector, len(mesh.vertices), 4)[0]


WORK = {
    "fast-simplification": lambda mesh: simplify(mesh, 200)[0].vertices,
    "potpourri3d and SuperLU": lambda mesh: compute_operators(mesh, 4).eigenvalues,
    "robust-laplacian": lambda mesh: laplacian_and_mass(Mesh(mesh.vertices, mesh.faces[:0]))[1],
    "ARPACK": arpack,
    "Qhull and KDTree": lambda mesh: triangulate(mesh.vertices[:162]),
    "csgraph": lambda mesh: nearest_along_edges(mesh, np.arange(12)),
}


@pytest.mark.parametrize("library", WORK)
def test_twelve_threads_get_what_one_gets(library):
    meshes = [Mesh(BALL.vertices * [1, 1.1 + index / 10, 0.8], BALL.faces) for index in range(4)]
    alone = [WORK[library](mesh) for mesh in meshes]
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(12) as pool:
            together = list(pool.map(WORK[library], meshes * 6))
    finally:
        sys.setswitchinterval(interval)
    for expected, found in zip(alone * 6, together, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9)
