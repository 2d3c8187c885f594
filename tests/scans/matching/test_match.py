import numpy as np
import pytest
import trimesh
from scipy.spatial.transform import Rotation

from syncdiff_jax import InputError, match
from syncdiff_jax.data.figures import cut, make_figure
from syncdiff_jax.encoder.weights import random_weights
from tests.support import TINY, assert_trees_close


@pytest.fixture(scope="module")
def pair():
    return make_figure(0, 1400).mesh, make_figure(1, 1400).mesh


@pytest.fixture(scope="module")
def found(pair):
    return match(*pair)


def test_values_of_any_kind_are_carried_across(pair, found):
    labels = np.array([f"label {index}" for index in range(len(pair[1].vertices))])
    assert found.to_source(labels)[5] == f"label {found.source_to_target[5]}"
    np.testing.assert_array_equal(found.to_target(pair[0].vertices), pair[0].vertices[found.target_to_source])
    with pytest.raises(InputError, match="a row for each of the target's"):
        found.to_source(labels[1:])


@pytest.mark.thorough
def test_a_good_map_passes_and_a_bad_one_gets_advice(pair, found):
    assert found.warning is None
    bad = match(pair[0], trimesh.creation.torus(1, 0.3, 48, 30))
    assert bad.quality < found.quality - 0.3
    assert "--fit" in bad.warning


def test_the_functional_map_agrees_with_the_vertex_map(found, tmp_path):
    found.save(tmp_path, pictures=False)
    stored = np.load(tmp_path / "match.npz")
    pulled = stored["source_basis"] @ stored["functional_map"][:, 1]
    assert np.corrcoef(pulled, stored["target_basis"][found.source_to_target, 1])[0, 1] > 0.99


@pytest.mark.thorough
def test_adapting_changes_the_map_and_not_the_callers_weights(pair):
    weights = random_weights(TINY, 0)
    plain, adapted = (match(*pair, weights=weights, refine="none", adapt=flag) for flag in (False, True))
    assert np.mean(plain.source_to_target != adapted.source_to_target) > 0.05
    assert_trees_close(weights.params, random_weights(TINY, 0).params, 0)


@pytest.mark.thorough
def test_a_part_needs_its_unit(pair):
    part, _ = cut(pair[1], 0)
    in_millimetres = (1000 * part.vertices, part.faces)
    with pytest.raises(InputError, match="--source-unit"):
        match(in_millimetres, pair[1], partial=True)
    same_units, told = (
        match(part, pair[1], partial=True),
        match(in_millimetres, pair[1], partial=True, source_unit=1e-3),
    )
    assert np.mean(same_units.source_to_target == told.source_to_target) > 0.95


@pytest.mark.thorough
def test_weights_that_read_positions_take_files_that_stand_any_way(pair):
    part, original = cut(pair[1], 0)
    turned = (
        (Rotation.random(rng=seed).apply(mesh.vertices), mesh.faces)
        for seed, mesh in enumerate((part, pair[1]))
    )
    landed = match(*turned, partial=True).to_source(pair[1].vertices)
    gaps = np.linalg.norm(landed - pair[1].vertices[original], axis=1)
    assert gaps.mean() < 0.06 * np.sqrt(pair[1].face_areas().sum())


def test_a_tiny_point_cloud_is_refused(pair):
    with pytest.raises(InputError, match="source: a point cloud needs 30 points"):
        match(trimesh.PointCloud(pair[0].vertices[:20]), pair[1])


@pytest.mark.thorough
def test_fitting_with_no_weights_finds_the_map_and_not_its_mirror():
    source, target = make_figure(0, 1400), make_figure(1, 1400)
    turned = source.mesh.vertices[:, [1, 2, 0]], source.mesh.faces
    landed = match(turned, target.mesh, fit=True).to_source(target.mesh.vertices)[source.template_to_vertex]
    gaps = np.linalg.norm(landed - target.mesh.vertices[target.template_to_vertex], axis=1)
    assert gaps.mean() < 0.04 * np.sqrt(target.mesh.face_areas().sum())


def test_refine_none_changes_nothing(pair, found):
    np.testing.assert_array_equal(match(*pair, refine="none").registered, found.registered)
