import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import kstest

from syncdiff_jax import diffuse, diffuse_backward_euler
from syncdiff_jax.core.smoothness import random_functions
from tests.support import assert_trees_close, operators, shape_of

TIMES = jnp.array([0, 1e-3, 1e-2, 0.3])


@pytest.fixture
def signal():
    return jnp.asarray(np.random.default_rng(0).random((len(operators(0).mass), len(TIMES))), "float32")


@pytest.mark.parametrize("method", [diffuse, diffuse_backward_euler])
def test_diffusion_conserves_heat_and_spreads_it(method, signal):
    ops = operators(0)
    diffused = method(shape_of(ops), signal, TIMES)
    assert_trees_close(ops.mass @ diffused, ops.mass @ signal, 1e-4)
    assert np.all(np.diff(np.std(method(shape_of(ops), signal[:, [0] * 4], TIMES), axis=0)) < 0)


def test_diffusion_composes_in_time(signal):
    shape = shape_of(operators(0))
    in_two = diffuse(shape, diffuse(shape, signal, TIMES), TIMES[::-1])
    assert_trees_close(in_two, diffuse(shape, signal, TIMES + TIMES[::-1]), 1e-5)


def test_many_backward_euler_steps_approach_spectral_diffusion(signal):
    shape = shape_of(operators(0), 384)
    smooth = shape.from_basis(jnp.ones((20, 1)))
    exact, errors = diffuse(shape, smooth, jnp.array([0.01])), []
    for steps in (1, 8):
        values = smooth
        for _ in range(steps):
            values = diffuse_backward_euler(shape, values, jnp.array([0.01 / steps]))
        errors.append(float(jnp.linalg.norm(values - exact) / jnp.linalg.norm(exact)))
    assert errors[1] < min(errors[0] / 4, 0.05)


def test_random_functions_have_unit_rows_and_uniform_times():
    signal, times = random_functions(jax.random.key(0), shape_of(operators(0)), 512, 0.01)
    np.testing.assert_allclose(np.linalg.norm(signal, axis=1), 1, rtol=1e-5)
    assert kstest(times, "uniform", (0, 0.01)).pvalue > 0.01
    assert kstest(signal[:, 0] * 512**0.5, "norm").pvalue > 0.01
