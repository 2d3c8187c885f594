from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from syncdiff_jax import Conversion, Mesh, load_mesh
from syncdiff_jax.data.dataset import all_pairs
from syncdiff_jax.encoder.weights import random_weights
from syncdiff_jax.evaluation.inference import Inference
from syncdiff_jax.evaluation.prediction import predict
from syncdiff_jax.extensions.orientation import posed, reoriented
from syncdiff_jax.extensions.pseudo_labels import aligned
from syncdiff_jax.geometry.two_level import MIRROR
from syncdiff_jax.scans.matching.orientation import TURNS
from tests.support import TINY, operators, prepared


def with_turned_copy(turn):
    mesh = operators(0).mesh
    return prepared(mesh), prepared(Mesh(mesh.vertices @ turn, mesh.faces))


def test_orienting_undoes_a_turn_that_an_encoder_of_positions_cannot_bridge():
    shapes, weights = with_turned_copy(TURNS[17]), random_weights(replace(TINY, inputs="xyzn"), 0)

    def share_right(orient):
        found = predict(
            Inference(Conversion("nearest"), pose=posed if orient else None),
            weights,
            shapes,
            [(0, 1), (1, 0)],
        )
        return [np.mean(maps.y_to_x == np.arange(shapes[0].size)) for maps in found]

    assert min(share_right(True)) > 0.99
    assert max(share_right(False)) < 0.2


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.thorough
def test_aligning_lays_positions_and_normals_like_the_first_meshs(seed):
    first, second = with_turned_copy(Rotation.random(rng=seed).as_matrix())
    first, second = aligned((first, second))
    np.testing.assert_allclose(second.descriptors("xyzn"), first.descriptors("xyzn"), atol=1e-3)


@pytest.mark.thorough
def test_aligning_keeps_the_head_of_a_cow_at_the_head_of_a_horse(real_data):
    root, names = real_data / "SMAL_r", ("00047093_ferrari", "cow_alph4")
    shapes = aligned([prepared(load_mesh(root / "off" / f"{name}.off"), 200) for name in names])
    horse, cow = (
        shape.descriptors("xyz")[np.loadtxt(root / "corres" / f"{name}.vts", dtype=int) - 1]
        for shape, name in zip(shapes, names, strict=True)
    )
    assert np.degrees(Rotation.align_vectors(horse, cow)[0].magnitude()) < 30


def test_training_turns_only_the_shape_that_stands_wrong():
    upright, turned = with_turned_copy(TURNS[17])
    shapes = [upright, replace(upright), replace(upright), turned]
    found = reoriented(random_weights(replace(TINY, inputs="xyzn"), 0), shapes, all_pairs(4))
    assert [shape.turn is None for shape in found] == [True, True, True, False]
    np.testing.assert_allclose(found[3].descriptors("xyzn"), upright.descriptors("xyzn"), atol=1e-3)


@pytest.mark.parametrize(("cost_if_turned", "is_turned"), [(0.51, False), (0.42, True)])
def test_training_turns_a_shape_only_on_clear_evidence(cost_if_turned, is_turned, monkeypatch):
    upright, poor = with_turned_copy(TURNS[17])

    def cost(weights, x, y):
        return cost_if_turned if y.turn is not None else 0.54 if y is poor else 0.4

    monkeypatch.setattr("syncdiff_jax.extensions.orientation.sampled_cost", cost)
    shapes = [upright, replace(upright), replace(upright), poor]
    found = reoriented(random_weights(replace(TINY, inputs="xyzn"), 0), shapes, all_pairs(4))
    assert (found[3].turn is not None) == is_turned


def test_weights_that_know_one_hand_reflect_the_other():
    mesh = operators(0).mesh
    shapes = prepared(mesh), prepared(Mesh(mesh.vertices @ MIRROR, mesh.faces[:, ::-1]))
    weights = replace(random_weights(replace(TINY, inputs="xyzn"), 0), provenance={"reflected_shapes": 1})
    (found,) = predict(Inference(Conversion("nearest"), pose=posed), weights, shapes, [(0, 1)])
    assert found.mirrored and np.mean(found.y_to_x == np.arange(shapes[0].size)) > 0.99
