import numpy as np
import pytest
import scipy.linalg
import trimesh
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.transform import Rotation

from syncdiff_jax import InputError, Mesh, prepare_shape
from syncdiff_jax.geometry.descriptors import descriptors, turn_vectors
from syncdiff_jax.geometry.geodesics import edge_graph, geodesic_distances
from syncdiff_jax.geometry.operators import compute_operators, laplacian_and_mass
from syncdiff_jax.geometry.sampling import sample_vertices
from tests.support import K, operators


def sphere():
    ball = trimesh.creation.icosphere(3)
    return Mesh(np.array(ball.vertices), np.array(ball.faces))


@pytest.mark.parametrize(
    "make", [lambda: operators(0, 700).mesh, sphere], ids=["figure", "repeated eigenvalues"]
)
def test_the_eigenbasis_equals_a_dense_solvers(make):
    ops = compute_operators(make(), 49)
    laplacian, mass = laplacian_and_mass(ops.mesh)
    expected = scipy.linalg.eigvalsh(laplacian.toarray(), np.diag(mass))[:49]
    assert mass.sum() == pytest.approx(1)
    np.testing.assert_allclose(ops.eigenvalues, expected, rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(ops.basis.T @ (mass[:, None] * ops.basis), np.eye(49), atol=1e-4)
    np.testing.assert_allclose(ops.basis.T @ laplacian @ ops.basis, np.diag(expected), atol=1e-2)


def test_gradients_on_a_sphere_carry_the_eigenvalues_energy():
    ops = compute_operators(sphere(), 9)
    np.testing.assert_allclose(
        ops.mass @ (ops.gradient_x**2 + ops.gradient_y**2), ops.eigenvalues, rtol=0.05, atol=1e-3
    )


@pytest.mark.parametrize(("kind", "channels"), [("wks", 128), ("hks", 16), ("xyz", 3), ("xyzn_wks", 134)])
def test_inputs_are_finite_on_a_mesh_of_two_components(kind, channels):
    one = operators(0).mesh
    two = Mesh(
        np.vstack([one.vertices, 0.8 * one.vertices + 3]),
        np.vstack([one.faces, one.faces + len(one.vertices)]),
    )
    values = descriptors(compute_operators(two, K), kind)
    assert values.shape == (len(two.vertices), channels)
    assert np.isfinite(values).all()
    assert values.std(axis=0).min() > 0


def test_geodesics_equal_the_full_table():
    ops = operators(0)
    starts, ends = np.random.default_rng(0).integers(len(ops.mass), size=(2, 500))
    np.testing.assert_allclose(geodesic_distances(ops, starts, ends), dijkstra(edge_graph(ops))[starts, ends])


def test_samples_share_out_the_area_and_vary_with_the_seed():
    first, second = (sample_vertices(operators(0), 100, K, seed) for seed in (0, 1))
    assert len(set(first.indices)) == 100
    assert first.mass.sum() == pytest.approx(1, abs=1e-5)
    assert set(first.indices) != set(second.indices)


def test_prepare_shape_says_why_it_cannot():
    with pytest.raises(InputError, match="too few"):
        prepare_shape(trimesh.creation.box())
    with pytest.raises(InputError, match="do not fit in 100 rows"):
        prepare_shape(sphere(), k=9, size=100)


@pytest.mark.parametrize("axis", "xy")
def test_upright_inputs_turn_with_the_mesh_and_their_products_ignore_its_heading(axis):
    mesh, turn = operators(0).mesh, Rotation.from_euler(axis, 1.0).as_matrix()
    before = descriptors(operators(0), "upright")
    after = descriptors(compute_operators(Mesh(mesh.vertices @ turn, mesh.faces), K), "upright")
    np.testing.assert_allclose(turn_vectors(before, "upright", turn), after, atol=1e-3)
    assert np.allclose(before[:, 12:], after[:, 12:], atol=1e-3) == (axis == "y")


def test_the_extrinsic_signature_ignores_rotation_and_reflection_and_tells_a_bump_from_a_dent():
    ball = trimesh.creation.icosphere(3)
    points, faces = np.array(ball.vertices), np.array(ball.faces)
    height = 0.25 * np.exp(-np.sum((points - points[0]) ** 2, axis=1, keepdims=True) / 0.1)
    bump, dent = (points * (1 + sign * height) * [1, 1.2, 1.5] for sign in (1, -1))
    reflected = Mesh(-bump @ Rotation.random(rng=0).as_matrix(), faces[:, ::-1])
    first, moved, dented = (
        descriptors(compute_operators(mesh, 16), "extrinsic")
        for mesh in (Mesh(bump, faces), reflected, Mesh(dent, faces))
    )
    np.testing.assert_allclose(moved, first, atol=0.02)
    # The second channel is how far the surface nearby rises over the tangent plane.
    assert first[0, 1] < 0 < dented[0, 1]
