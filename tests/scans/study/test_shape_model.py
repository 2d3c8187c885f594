from functools import cache

import numpy as np
import pytest
from scipy.spatial import procrustes
from scipy.spatial.transform import Rotation

from syncdiff_jax import Mesh
from syncdiff_jax.data.figures.bone import make_bone
from syncdiff_jax.geometry.tangent import vertex_normals
from syncdiff_jax.scans.matching.registration.rigid import best_similarity
from syncdiff_jax.scans.study.shape_model.completion import Samples, complete
from syncdiff_jax.scans.study.shape_model.components import build_model, principal_components
from syncdiff_jax.scans.study.shape_model.procrustes import centroid_size
from syncdiff_jax.scans.study.shape_model.validation import generalisation, specificity

bone = cache(lambda seed: make_bone(seed, subdivisions=3))
POINTS = np.arange(162)


def moved(vertices, seed, scale=1.0):
    return scale * Rotation.random(rng=seed).apply(vertices) + 10.0 * seed


def model_of(shapes, keeps_size=False):
    return build_model(shapes.__getitem__, len(shapes), POINTS, bone(0).vertices, keeps_size)


@pytest.mark.parametrize("keeps_size", [False, True])
def test_the_modes_rebuild_every_vertex_from_the_scores(keeps_size):
    shapes = [moved(bone(seed).vertices, seed, 1 + seed / 10) for seed in range(6)]
    model, coordinates, components = model_of(shapes, keeps_size)
    assert len(model.variances) == 5
    np.testing.assert_allclose(
        np.cov(components.scores.T), np.diag(np.sort(model.variances)[::-1]), atol=1e-9
    )
    for shape, form, scores in zip(shapes, coordinates, components.scores, strict=True):
        np.testing.assert_allclose(model.scores(moved(shape, 9)), scores, atol=1e-4)
        rebuilt = model.mean + np.tensordot(scores, model.modes, 1)
        np.testing.assert_allclose(rebuilt[POINTS], form, atol=1e-5)
        assert procrustes(rebuilt, shape)[2] < 1e-6
    sizes = [centroid_size(shape[POINTS]) for shape in shapes]
    assert centroid_size(model.mean[POINTS]) == pytest.approx(
        np.mean(sizes), rel=0.01 if keeps_size else 1e-6
    )
    assert (abs(np.corrcoef(sizes, components.scores[:, 0])[0, 1]) > 0.99) == keeps_size


def test_copies_of_one_shape_have_no_variance_and_a_mirror_image_has():
    shapes = [moved(bone(0).vertices, seed, 1 + seed) for seed in range(3)]
    assert [len(model_of(some)[0].modes) for some in (shapes[:1], shapes, [*shapes, -shapes[0]])] == [0, 0, 1]


def test_a_model_is_measured_to_the_surface_and_not_along_it():
    ball = bone(0).vertices / np.linalg.norm(bone(0).vertices, axis=1, keepdims=True)
    rng, faces = np.random.default_rng(0), bone(0).faces
    twisted = np.array([Rotation.from_rotvec(rng.normal(0, 0.05, 3)).apply(ball) for _ in range(3)])
    swollen = np.array([ball * (1 + rng.normal(0, 0.05, 3)) for _ in range(8)])
    figures = [
        (
            generalisation(shapes[:, POINTS], lambda row, shapes=shapes: Mesh(shapes[row], faces), [1, 3]),
            specificity(
                principal_components(shapes[:, POINTS]),
                lambda row, shapes=shapes: Mesh(shapes[row], faces),
                [1],
            ),
        )
        for shapes in (twisted, swollen)
    ]
    assert max(*figures[0][0], *figures[0][1]) < 0.006
    assert figures[1][0][0] > 0.008 > 1e-9 > figures[1][0][1]
    assert 0.012 < figures[1][1][0] < 0.05


def relative(seed):
    """A blend of three bones, so that one end says something of the other."""
    shares = np.random.default_rng(seed).normal(size=2)
    return bone(0).vertices + sum(
        share * (bone(at + 1).vertices - bone(0).vertices) for at, share in enumerate(shares)
    )


def test_completion_beats_the_aligned_mean_and_keeps_what_is_there():
    model, errors = model_of([relative(seed) for seed in range(9)])[0], []
    for seed in (20, 21, 22):
        whole, is_present = (
            Mesh(moved(relative(seed), seed, 30), bone(0).faces),
            bone(0).vertices[:, 0] < 0.7,
        )
        samples = Samples(whole.vertices[is_present], vertex_normals(whole)[is_present])
        found = complete(model, np.where(is_present[:, None], whole.vertices, 0), is_present, samples)
        np.testing.assert_array_equal(found[is_present], samples.points)
        scale = centroid_size(samples.points) / centroid_size(model.mean[is_present])
        mean = best_similarity(model.mean[is_present], samples.points, scale=scale)(model.mean)
        errors.append(
            [np.linalg.norm(each - whole.vertices, axis=1)[~is_present].mean() for each in (found, mean)]
        )
    assert np.mean(errors, axis=0) @ [1, -0.8] < 0


def test_the_studys_sizes_count_only_for_a_specimen_in_its_unit():
    """So little remains that it hardly shows the size, and the registration has squeezed that by a sixth."""
    model, whole = model_of([relative(seed) for seed in range(9)])[0], Mesh(relative(20), bone(0).faces)
    is_present = bone(0).vertices[:, 0] < np.quantile(bone(0).vertices[:, 0], 0.3)

    def size(unit):
        points, normals = unit * whole.vertices[is_present], vertex_normals(whole)[is_present]
        squeezed = unit * (whole.vertices + (whole.vertices[is_present].mean(axis=0) - whole.vertices) / 6)
        found = complete(model, squeezed, is_present, Samples(points[:3], normals[:3]))
        return centroid_size(found) / centroid_size(whole.vertices) / unit

    assert abs(size(1) - 1) < abs(size(1000) - 1) - 0.02
    assert size(1000) == pytest.approx(size(0.01), rel=1e-3)
