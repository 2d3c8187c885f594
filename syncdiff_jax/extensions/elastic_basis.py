"""The elastic basis (Hartwig et al. 2023): the normal part of a thin shell's lowest vibration modes.

It follows creases, which the Laplacian's eigenfunctions do not see.
"""

import numpy as np
import scipy.linalg
import scipy.sparse
from jaxtyping import Float, Int
from scipy.sparse.linalg import LinearOperator, eigsh, splu

from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.cache import cached_array, content_key
from syncdiff_jax.geometry.mesh import Mesh, unit
from syncdiff_jax.geometry.surface import clean_surface

# The weight of bending against stretching, at unit area, as in HybridFMaps (Bastian et al. 2024).
BENDING = 1e-2
_RIGID_MOTIONS, _SHIFT = 6, 1e-2
# Raise this whenever `elastic_basis` changes its result.
_CACHE_VERSION = 1


def on_file(count: int, name: str, mesh: Mesh) -> Float[np.ndarray, "n k"]:
    """For `extras`: the basis of the repaired mesh, with a row for each vertex of the file."""

    def compute() -> np.ndarray:
        surface = clean_surface(mesh, name)
        if surface.mesh.is_point_cloud or len(surface.mesh.vertices) < 2 * count:
            raise InputError(
                f"{name}: {count} elastic functions need a mesh of at least {2 * count} vertices"
            )
        return elastic_basis(surface.mesh, count).astype(np.float32)[surface.from_file]

    return cached_array(f"{content_key(mesh, count, BENDING)}-{_CACHE_VERSION}", compute)


def elastic_basis(mesh: Mesh, count: int) -> Float[np.ndarray, "n k"]:
    """At unit area. They are made orthonormal in their order, which keeps the span of the first few."""
    mesh = Mesh(mesh.vertices / np.sqrt(mesh.face_areas().sum()), mesh.faces)
    size, corners = len(mesh.vertices), mesh.faces.ravel()
    mass = np.maximum(np.bincount(corners, np.repeat(mesh.face_areas() / 3, 3), size), 1e-12)
    hessian, masses = shell_hessian(mesh), scipy.sparse.diags_array(np.repeat(mass, 3))
    factors = splu((hessian + _SHIFT * masses).tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    inverse, start = (
        LinearOperator(hessian.shape, factors.solve),
        np.random.default_rng(0).normal(size=3 * size),
    )
    modes = eigsh(hessian, count + _RIGID_MOTIONS, masses, sigma=-_SHIFT, OPinv=inverse, v0=start, tol=1e-4)[
        1
    ]
    normals = np.zeros((size, 3))
    np.add.at(normals, corners, np.repeat(_crosses(mesh), 3, axis=0))
    basis = np.einsum("ndk,nd->nk", modes.reshape(size, 3, -1)[..., _RIGID_MOTIONS:], unit(normals))
    root = np.sqrt(mass)[:, None]
    return scipy.linalg.qr(root * basis, mode="economic")[0] / root


def shell_hessian(mesh: Mesh, bending: float = BENDING) -> scipy.sparse.csr_array:
    """At rest, of Σ_f a_f (tr ε_f² + (tr ε_f)²/2) + bending Σ_e 3 l_e² Δθ_e² / (a_left + a_right).

    Here ε is a face's Green strain, and Δθ the change of an edge's dihedral angle. The unknowns are the
    vertices' coordinates, in the order x₀, y₀, z₀, x₁ and so on.
    """
    faces, size, corners = mesh.faces, len(mesh.vertices), mesh.vertices[mesh.faces]
    normals, areas = unit(_crosses(mesh)), mesh.face_areas()
    areas = np.maximum(areas, 1e-3 * np.median(areas))
    hats = np.cross(normals[:, None], np.roll(corners, 1, 1) - np.roll(corners, -1, 1)) / (
        2 * areas[:, None, None]
    )

    def slope(chosen: Int[np.ndarray, " m"], across: np.ndarray, along: np.ndarray) -> scipy.sparse.csr_array:
        """On each chosen face, the slope in the direction `across` of the displacement `along`."""
        entries = np.einsum("fid,fd->fi", hats[chosen], across)[..., None] * along[:, None]
        places = np.repeat(np.arange(len(chosen)), 9), (3 * faces[chosen][:, :, None] + np.arange(3)).ravel()
        return scipy.sparse.csr_array((entries.ravel(), places), shape=(len(chosen), 3 * size))

    def square(matrix: scipy.sparse.csr_array, weights: np.ndarray) -> scipy.sparse.csr_array:
        return matrix.T @ scipy.sparse.diags_array(weights) @ matrix

    every, u = np.arange(len(faces)), unit(corners[:, 1] - corners[:, 0])
    v = np.cross(normals, u)
    uu, vv, shear = slope(every, u, u), slope(every, v, v), slope(every, u, v) + slope(every, v, u)
    membrane = square(uu, 2 * areas) + square(vv, 2 * areas) + square(shear, areas) + square(uu + vv, areas)

    # A dihedral angle changes by the difference of its two faces' rotations about the edge.
    tails, heads = np.roll(faces, -1, 1).ravel(), np.roll(faces, 1, 1).ravel()
    codes = np.minimum(tails, heads).astype(np.int64) * size + np.maximum(tails, heads)
    order = np.argsort(codes, kind="stable")
    shared = np.flatnonzero(np.diff(codes[order]) == 0)
    sides = order[shared] // 3, order[shared + 1] // 3
    edges = mesh.vertices[heads[order[shared]]] - mesh.vertices[tails[order[shared]]]
    left, right = (slope(side, np.cross(normals[side], unit(edges)), normals[side]) for side in sides)
    stiffness = 3 * np.sum(edges**2, axis=1) / (areas[sides[0]] + areas[sides[1]])
    return scipy.sparse.csr_array(membrane + square(left - right, 2 * bending * stiffness))


def _crosses(mesh: Mesh) -> Float[np.ndarray, "f 3"]:
    corners = mesh.vertices[mesh.faces]
    return np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
