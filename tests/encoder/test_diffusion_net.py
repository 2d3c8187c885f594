from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from syncdiff_jax import Mesh, project_times
from syncdiff_jax.encoder.diffusion_net import _dropout_masks
from syncdiff_jax.encoder.parameters import MIN_TIME
from syncdiff_jax.encoder.weights import random_weights
from syncdiff_jax.geometry.operators import compute_operators
from tests.support import TINY, K, assert_trees_close, operators, shape_of


def features(shape, architecture=TINY, key=None, mixed=False, **options):
    variables = {"params": random_weights(architecture, 0).params}
    return jax.jit(partial(architecture.network(0.5, mixed).apply, **options))(variables, shape, key)


def test_default_features_ignore_rigid_motion_and_scale_and_urssms_do_not():
    ops = operators(0)
    moved = compute_operators(Mesh(3 * Rotation.random(rng=1).apply(ops.mesh.vertices) + 5, ops.faces), K)
    assert_trees_close(features(shape_of(moved)), features(shape_of(ops)), 1e-3)
    urssm = replace(TINY, gradient_form="urssm")
    with pytest.raises(AssertionError):
        assert_trees_close(features(shape_of(moved), urssm), features(shape_of(ops), urssm), 1e-2)


def test_features_follow_the_vertex_order():
    ops = operators(0)
    order = np.random.default_rng(0).permutation(len(ops.mass))
    shuffled = compute_operators(Mesh(ops.mesh.vertices[order], np.argsort(order)[ops.faces]), K)
    assert_trees_close(features(shape_of(shuffled)), features(shape_of(ops))[order], 1e-3)


def test_padding_changes_no_feature_even_under_dropout():
    ops, key = operators(0), jax.random.key(0)
    assert_trees_close(
        features(shape_of(ops, 512), key=key)[: len(ops.mass)], features(shape_of(ops), key=key), 1e-5
    )


def test_compact_features_have_the_same_inner_products():
    full, compact = (features(shape_of(operators(0)), compact=compact) for compact in (False, True))
    assert compact.shape[1] == TINY.width + 1
    assert_trees_close(compact @ compact.T, full @ full.T, 1e-5)


def test_mixed_precision_rounds_but_stays_close():
    exact, mixed = (features(shape_of(operators(0)), mixed=mixed) for mixed in (False, True))
    assert 0 < np.linalg.norm(mixed - exact) < 0.03 * np.linalg.norm(exact)


@pytest.mark.parametrize("rate", [0.5, 0.125, 0.3])
def test_dropout_drops_its_share(rate):
    assert 1 - _dropout_masks(jax.random.key(0), rate, 100, 1000).mean() == pytest.approx(rate, abs=0.01)


def test_dropout_reads_jaxs_own_random_bits():
    key = jax.random.key(3)
    bits = np.unpackbits(np.asarray(jax.random.bits(key, (10, 2))).view(np.uint8), axis=1, bitorder="little")
    np.testing.assert_array_equal(_dropout_masks(key, 0.5, 64, 10), bits.T)


def test_times_at_their_floor_keep_a_gradient_and_are_projected():
    params, shape = random_weights(TINY, 0).params, shape_of(operators(0))
    gradient = jax.jit(jax.grad(lambda p: (TINY.network().apply({"params": p}, shape) ** 2).sum()))(params)
    assert np.all(gradient["block_0"]["time"] != 0)
    projected = project_times(jax.tree.map(lambda leaf: leaf - 1, params))
    assert np.all(projected["block_0"]["time"] == np.float32(MIN_TIME))
    assert projected["embed"]["bias"].max() < 0
