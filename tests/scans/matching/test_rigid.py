import numpy as np
from scipy.spatial.transform import Rotation

from syncdiff_jax.scans.matching.registration.arap import nearest_rotations
from syncdiff_jax.scans.matching.registration.rigid import best_similarity


def test_polar_factors_equal_those_of_the_svd_for_flat_and_inverted_patches():
    rotations, others = (Rotation.random(60, rng=seed).as_matrix() for seed in (0, 1))
    sizes = np.repeat([[1, 0.8, 0.5], [1, 0.3, 0], [1, 0.7, -0.2]], 20, axis=0)
    np.testing.assert_allclose(
        nearest_rotations(rotations * sizes[:, None] @ others), rotations @ others, atol=2e-3
    )
    np.testing.assert_allclose(nearest_rotations(np.zeros((3, 3))), np.eye(3), atol=1e-6)


def test_a_similarity_is_recovered():
    points = np.random.default_rng(0).normal(size=(20, 3))
    ends = 3 * Rotation.random(rng=0).apply(points) + [1, 2, 3]
    np.testing.assert_allclose(best_similarity(points, ends)(points), ends, atol=1e-9)
