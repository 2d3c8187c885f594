import numpy as np
import pytest
import trimesh

from syncdiff_jax import Mesh
from syncdiff_jax.geometry.cache import content_key
from syncdiff_jax.geometry.geodesics import geodesic_distances
from syncdiff_jax.geometry.operators import compute_operators
from syncdiff_jax.geometry.seams import cut_seams
from syncdiff_jax.geometry.topology import face_components

AROUND, ALONG = 12, 60


def ring(valleys):
    """A torus that narrows to a sharp valley at some of its cross-sections."""
    u, v = np.meshgrid(np.arange(ALONG), np.arange(AROUND), indexing="ij")
    radius, a, b = np.where(np.isin(u, valleys), 0.2, 0.3), 2 * np.pi * u / ALONG, 2 * np.pi * v / AROUND
    reach = 1 + radius * np.cos(b)
    vertices = np.stack([reach * np.cos(a), reach * np.sin(a), radius * np.sin(b)], axis=-1).reshape(-1, 3)
    p, q, r, s = ((u + i) % ALONG * AROUND + (v + j) % AROUND for i, j in ((0, 0), (1, 0), (1, 1), (0, 1)))
    return Mesh(vertices, np.stack([p, q, r, p, r, s], axis=-1).reshape(-1, 3))


def test_a_fused_ring_gets_the_spectrum_of_a_tube_and_keeps_its_distances():
    whole, cut = (compute_operators(ring([7]), 8, seam_angle=angle) for angle in (0, 30))
    # A loop's lowest frequency comes twice, and a tube's is half of it.
    assert whole.eigenvalues[2] == pytest.approx(whole.eigenvalues[1], rel=0.1)
    assert cut.eigenvalues[1] == pytest.approx(whole.eigenvalues[1] / 4, rel=0.15)
    assert cut.mass.sum() == pytest.approx(1)
    np.testing.assert_allclose(cut.basis.T @ (cut.mass[:, None] * cut.basis), np.eye(8), atol=1e-4)
    across = np.array([6 * AROUND]), np.array([8 * AROUND])
    assert geodesic_distances(cut, *across) == geodesic_distances(whole, *across)


def test_a_cut_copies_vertices_and_moves_no_face():
    mesh = ring([7])
    cut = cut_seams(mesh, 30)
    assert len(cut.vertices) == len(mesh.vertices) + AROUND
    np.testing.assert_array_equal(cut.vertices[: len(mesh.vertices)], mesh.vertices)
    np.testing.assert_array_equal(cut.vertices[cut.faces], mesh.vertices[mesh.faces])


def test_no_part_comes_loose():
    cut = cut_seams(ring([7, 20, 40]), 30)
    assert len(cut.vertices) > (ALONG + 2) * AROUND
    assert face_components(cut.faces).max() == 0


@pytest.mark.parametrize("mesh", [ring([]), trimesh.creation.box()], ids=["smooth", "ridges"])
def test_a_mesh_without_valleys_is_not_cut(mesh):
    np.testing.assert_array_equal(cut_seams(Mesh(mesh.vertices, np.array(mesh.faces)), 30).faces, mesh.faces)


def test_a_face_that_hangs_on_a_seam_by_its_corners_stays_tied_to_them():
    mesh = ring([7])
    stray = 7 * AROUND + np.array([[0, 2, 10]])
    cut = compute_operators(Mesh(mesh.vertices, np.r_[mesh.faces, stray]), 8, seam_angle=30)
    assert cut.mass.sum() == pytest.approx(1) and cut.eigenvalues[1] > 0.1


def test_cut_and_whole_operators_are_cached_apart():
    assert len({content_key(ring([7]), 8, None, angle) for angle in (0, 30, 45)}) == 3
