from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pytest

from syncdiff_jax import Conversion, Mesh, Objective, load_weights, make_figure, point_maps
from syncdiff_jax.choices import REFINEMENTS
from syncdiff_jax.data.padding import padded_shape
from syncdiff_jax.encoder.host import encode
from syncdiff_jax.encoder.weights import random_weights
from syncdiff_jax.evaluation import batched, prediction
from syncdiff_jax.evaluation.inference import Inference
from syncdiff_jax.evaluation.prediction import predict
from syncdiff_jax.extensions.orientation import averaged_features
from syncdiff_jax.extensions.overlap import predicted_overlap
from syncdiff_jax.geometry.mesh import unit
from syncdiff_jax.scans.matching.orientation import oriented
from syncdiff_jax.training.adaptation import Adaptation
from tests.support import TINY, operators, prepared


@pytest.fixture
def shapes():
    return [prepared(operators(seed).mesh) for seed in range(3)]


@pytest.mark.parametrize("form", ["rotation_invariant", "urssm"])
@pytest.mark.parametrize("samples", [0, 100])
def test_the_hosts_encoder_gives_the_networks_cosines(shapes, form, samples):
    weights = random_weights(replace(TINY, blocks=2, gradient_form=form), 0)
    weights.params["block_1"]["time"][:] = np.linspace(0, 0.02, TINY.width)
    rows = shapes[0].rows(samples=samples)
    shape = padded_shape(shapes[0], "wks", len(rows.indices), rows=rows)
    expected = unit(
        np.asarray(jax.jit(weights.architecture.network().apply)({"params": weights.params}, shape))
    )
    found = encode(weights, rows, shape.inputs)
    np.testing.assert_allclose(found @ found.T, expected @ expected.T, atol=1e-5)


def test_a_reflecting_turn_gives_the_features_of_the_mirror_image(shapes):
    weights, mesh = random_weights(replace(TINY, inputs="xyzn_wks"), 0), operators(0).mesh
    mirror = np.diag([-1.0, 1, 1])
    turned, image = shapes[0].turned(mirror), prepared(Mesh(mesh.vertices @ mirror, mesh.faces[:, ::-1]))
    np.testing.assert_allclose(*(prediction.unit_features(weights, s) for s in (turned, image)), atol=1e-3)


def test_features_over_four_headings_ignore_a_quarter_turn(shapes):
    weights = random_weights(replace(TINY, inputs="xyzn"), 0)
    both = shapes[0], shapes[0].turned(np.array([[0, 0, 1.0], [0, 1, 0], [-1, 0, 0]]))
    alone, averaged = (
        np.mean(
            predict(
                Inference(Conversion("nearest"), features=partial(averaged_features, count)),
                weights,
                both,
                [(0, 1)],
            )[0].y_to_x
            == np.arange(shapes[0].size)
        )
        for count in (1, 4)
    )
    assert alone < 0.5 and averaged > 0.95


def test_a_search_for_the_hand_leaves_a_shapes_features_as_they_are(shapes):
    weights = random_weights(TINY, 0)
    oriented(weights, *shapes[:2], reflect=True)
    expected = encode(weights, shapes[1].rows(), shapes[1].descriptors("wks"))
    np.testing.assert_allclose(prediction.unit_features(weights, shapes[1]), expected, atol=1e-5)


@pytest.mark.parametrize("refine", REFINEMENTS)
@pytest.mark.thorough
def test_the_hosts_search_finds_the_compiled_steps_maps(refine):
    shapes = [prepared(make_figure(seed, 1500).mesh, 128) for seed in (0, 1)]
    on_host, compiled = (
        predict(
            Inference(Conversion("spectral", refine, 2), compiled=flag),
            load_weights("humans"),
            shapes,
            [(0, 1)],
        )[0]
        for flag in (False, True)
    )
    for found, expected in zip(on_host, compiled, strict=True):
        assert np.mean(found == expected) > 0.995


@pytest.mark.parametrize("adapt_steps", [0, 2])
@pytest.mark.thorough
def test_batching_changes_no_map(shapes, adapt_steps, request):
    jax.config.update("jax_disable_most_optimizations", True)
    request.addfinalizer(lambda: jax.config.update("jax_disable_most_optimizations", False))
    pairs, weights = [(0, 1), (1, 0), (2, 1), (2, 2)], random_weights(TINY, 0)
    adaptation = Adaptation(adapt_steps, Objective(functions=8)) if adapt_steps else None
    settings = (Inference(adaptation=adaptation, batch_size=size, compiled=True) for size in (1, 3))
    for alone, together in zip(*(predict(each, weights, shapes, pairs) for each in settings), strict=True):
        assert np.mean(alone.unrefined_y_to_x == together.unrefined_y_to_x) > 0.95


@pytest.mark.thorough
def test_both_pruned_searches_find_the_whole_products_maps_at_the_size_of_a_benchmark():
    shapes, weights = [prepared(make_figure(seed, 4000).mesh, 200) for seed in (0, 1)], load_weights("humans")
    padded = [padded_shape(shape, weights.architecture.inputs, shape.size) for shape in shapes]
    exact = jax.jit(point_maps)(*padded, *(prediction.unit_features(weights, shape) for shape in shapes))[0]
    for compiled in (False, True):
        found = predict(Inference(compiled=compiled), weights, shapes, [(0, 1)])[0]
        assert min(np.mean(found.y_to_x == exact.y_to_x), np.mean(found.x_to_y == exact.x_to_y)) > 0.99


def test_shapes_that_do_not_all_fit_on_the_device_give_the_same_maps(shapes, monkeypatch):
    arguments = Inference(compiled=True), random_weights(TINY, 0), shapes, list(np.ndindex(3, 3))
    together = predict(*arguments)
    monkeypatch.setattr(batched, "device_memory", lambda devices: 1)
    np.testing.assert_equal(predict(*arguments), together)


@pytest.mark.parametrize(("module", "name"), [(prediction, "encode_rows"), (batched, "padded_shape")])
def test_each_shape_is_encoded_once(shapes, monkeypatch, module, name):
    original, calls = getattr(module, name), []
    monkeypatch.setattr(module, name, lambda *given, **more: calls.append(1) or original(*given, **more))
    predict(Inference(compiled=module is batched), random_weights(TINY, 0), shapes, list(np.ndindex(3, 3)))
    assert len(calls) == 3


@pytest.mark.thorough
def test_the_overlap_comes_from_the_adapted_features(shapes):
    def overlap(rate):
        adaptation = None if rate is None else Adaptation(2, Objective(functions=8), rate, samples=128)
        settings = Inference(
            adaptation=adaptation, overlap=partial(predicted_overlap, slack=0.1, temperature=0.07)
        )
        return predict(settings, random_weights(TINY, 0), shapes, [(0, 1)])[0].overlap_y

    np.testing.assert_allclose(overlap(0.0), overlap(None), atol=1e-3)
    assert np.abs(overlap(0.02) - overlap(None)).max() > 0.02
