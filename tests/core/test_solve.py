import re
import sys

import jax
import pytest

from syncdiff_jax import functional_maps, stack_shapes
from tests.support import finish, operators, shape_of, smooth_features, start

_SCRIPT = """
import os, sys
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[1])])
import jax, numpy as np
from syncdiff_jax import Shape, functional_maps

rng = np.random.default_rng(0)
basis, features = rng.normal(size=(2, 2, 256, 200)).astype("float32") / 16
spectrum = np.tile(np.arange(200, dtype="float32"), (2, 1))
shape = Shape(spectrum, basis, basis, *[None] * 5)

def loss(features):
    first, second = jax.vmap(functional_maps)(shape, shape, features, features[::-1])
    return (first**2).sum() + (second**2).sum()

print("finite", np.isfinite(jax.jit(jax.grad(loss))(features)).all())
"""


@pytest.mark.skipif(sys.platform != "linux", reason="sets the CPU affinity")
@pytest.mark.parametrize("threads", [1, 2, 192])
@pytest.mark.thorough
def test_the_solve_ends_with_any_number_of_threads(threads):
    # NPROC sizes XLA's thread pool, whatever the machine has.
    process = start(
        [sys.executable, "-c", _SCRIPT, str(threads)], NPROC=threads, OPENBLAS_NUM_THREADS=threads
    )
    assert "finite True" in finish(process, timeout=120)


def test_no_lapack_call_is_batched_on_a_cpu():
    shapes, features = (
        stack_shapes([shape_of(operators(0))] * 2),
        smooth_features(operators(0))[None].repeat(2, 0),
    )
    gradient = jax.grad(lambda f: jax.vmap(functional_maps)(shapes, shapes, f, f)[0].sum())
    program = jax.jit(gradient).trace(features).lower(lowering_platforms=("cpu",)).as_text()
    operands = re.findall(r"custom_call @lapack.*: \(tensor<(\S+?)xf32>", program)
    assert operands
    assert all(sizes.count("x") == 1 for sizes in operands)


@pytest.mark.thorough
def test_the_gradient_of_a_dense_soft_map_ends_at_the_size_of_faust():
    script = """
import jax, numpy as np
from syncdiff_jax import Shape, soft_maps

features, ones = np.random.default_rng(0).normal(size=(2, 5000, 32)).astype("f4"), np.ones(5000, "f4")
loss = lambda features, shape: abs(shape.weight @ soft_maps(shape, shape, *features)[0] - shape.weight).sum()
print("finite", np.isfinite(jax.jit(jax.grad(loss))(features, Shape(*[None] * 3, ones, *[None] * 4))).all())
"""
    process = start([sys.executable, "-c", script], JAX_DISABLE_MOST_OPTIMIZATIONS=False)
    assert "finite True" in finish(process, timeout=90)
