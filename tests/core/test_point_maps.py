from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial import KDTree

from syncdiff_jax import Conversion, PointMaps, point_maps
from syncdiff_jax.core.nearest_rows import Search, euclidean
from tests.support import operators, shape_of, smooth_features


@pytest.mark.parametrize("entries", [2**15, 2**21])
def test_the_search_agrees_with_a_tree_and_never_picks_padding(entries):
    rng, search = np.random.default_rng(0), Search(entries)
    rows, real = [rng.normal(size=(count, 5)) for count in (700, 333)], (650, 300)
    first, second = (
        euclidean(jnp.asarray(each, "float32"), 1.0 * (jnp.arange(len(each)) < count))
        for each, count in zip(rows, real, strict=True)
    )
    forth, back = jax.jit(search.mutual)(first, second)
    np.testing.assert_array_equal(forth[:650], KDTree(rows[1][:300]).query(rows[0][:650])[1])
    np.testing.assert_array_equal(back[:300], KDTree(rows[0][:650]).query(rows[1][:300])[1])
    np.testing.assert_array_equal(jax.jit(search.nearest)(first, second)[:650], forth[:650])


def test_the_spectral_conversion_follows_its_formula_with_padding():
    x, y = operators(0), operators(1)
    features = [smooth_features(ops) for ops in (x, y)]
    unit_x, unit_y = (f / np.linalg.norm(f, axis=1, keepdims=True) for f in features)
    functional = (y.basis * y.mass[:, None]).T @ x.basis[np.argmax(unit_y @ unit_x.T, axis=1)]
    padded = [jnp.pad(f, ((0, 384 - len(f)), (0, 0)), constant_values=1) for f in features]
    maps, _ = jax.jit(point_maps)(shape_of(x, 384), shape_of(y, 384), *padded)
    assert np.mean(maps.y_to_x[: len(y.mass)] == KDTree(x.basis @ functional.T).query(y.basis)[1]) > 0.99


@pytest.mark.parametrize("method", ["spectral", "zoomout", "diffusion"])
def test_refinement_mends_a_noisy_map(method):
    ops, rng = operators(0, 600, 60), np.random.default_rng(0)
    shape, truth = shape_of(ops), np.arange(len(ops.mass))
    noisy = [
        jnp.asarray(np.where(rng.random(len(truth)) < 0.3, rng.permutation(truth), truth)) for _ in range(2)
    ]
    refine = jax.jit(partial(point_maps, conversion=Conversion("nearest", method, 4)))
    refined, _ = refine(shape, shape, shape.inputs, shape.inputs, start=PointMaps(*noisy))

    def error(found):
        return np.linalg.norm(ops.vertices[found] - ops.vertices, axis=1).mean()

    assert max(map(error, refined)) < error(noisy[0]) / 4


def test_an_unknown_conversion_is_refused():
    shape, features = shape_of(operators(0)), smooth_features(operators(0))
    with pytest.raises(ValueError, match="spectral"):
        point_maps(shape, shape, features, features, Conversion("spectra"))
