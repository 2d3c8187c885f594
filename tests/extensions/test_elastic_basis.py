import numpy as np
import pytest
import trimesh

from syncdiff_jax import Mesh
from syncdiff_jax.data.figures.bone import make_bone
from syncdiff_jax.extensions.elastic_basis import elastic_basis, shell_hessian


@pytest.fixture(scope="module")
def mesh():
    bone = make_bone(0, subdivisions=2)
    return Mesh(bone.vertices / np.sqrt(bone.face_areas().sum()), bone.faces)


def energy(mesh, moved, bending):
    """The nonlinear energy, with trimesh's dihedral angles."""
    both = [trimesh.Trimesh(vertices, mesh.faces, process=False) for vertices in (mesh.vertices, moved)]
    before, after = (sides @ sides.mT for sides in (np.diff(each.triangles, axis=1) for each in both))
    strain, rest = (np.linalg.solve(before, after) - np.eye(2)) / 2, both[0]
    membrane = np.trace(strain @ strain, axis1=1, axis2=2) + np.trace(strain, axis1=1, axis2=2) ** 2 / 2
    angles = [each.face_adjacency_angles * np.where(each.face_adjacency_convex, 1, -1) for each in both]
    lengths = np.linalg.norm(np.diff(rest.vertices[rest.face_adjacency_edges], axis=1), axis=(1, 2))
    stiffness = 3 * lengths**2 / rest.area_faces[rest.face_adjacency].sum(axis=1)
    return rest.area_faces @ membrane + bending * stiffness @ (angles[1] - angles[0]) ** 2


@pytest.mark.parametrize("bending", [0, 1e-2])
def test_the_hessian_agrees_with_finite_differences_of_the_energy(mesh, bending):
    hessian, step = shell_hessian(mesh, bending), 1e-5
    for direction in np.random.default_rng(0).normal(size=(4, *mesh.vertices.shape)):
        second = (
            sum(energy(mesh, mesh.vertices + sign * step * direction, bending) for sign in (1, -1)) / step**2
        )
        assert direction.ravel() @ hessian @ direction.ravel() == pytest.approx(second, rel=1e-4)


def test_a_closed_mesh_has_exactly_six_null_modes(mesh):
    values = np.linalg.eigvalsh(shell_hessian(mesh).toarray())
    assert np.abs(values[:6]).max() < 1e-8 * values[6]


def test_the_basis_is_orthonormal_and_ignores_rigid_motion_and_scale(mesh):
    basis, mass = (
        elastic_basis(mesh, 10),
        np.bincount(mesh.faces.ravel(), np.repeat(mesh.face_areas() / 3, 3)),
    )
    moved = elastic_basis(Mesh(3 * mesh.vertices[:, [1, 2, 0]] + 1, mesh.faces), 10)
    np.testing.assert_allclose(np.abs(basis.T @ (mass[:, None] * moved)), np.eye(10), atol=1e-2)
