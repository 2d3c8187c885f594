"""Small shapes, configs and child processes for the tests."""

import os
import subprocess
import sys
import time
from functools import cache
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from syncdiff_jax import load_config, stage
from syncdiff_jax.data.figures import make_figure
from syncdiff_jax.data.padding import build_shape
from syncdiff_jax.encoder.weights import Architecture
from syncdiff_jax.geometry.descriptors import descriptors
from syncdiff_jax.geometry.memory import Memory
from syncdiff_jax.geometry.operators import compute_operators
from syncdiff_jax.geometry.prepared import Spectrum, prepare
from syncdiff_jax.geometry.surface import untouched_surface
from syncdiff_jax.geometry.topology import boundary_count, edge_codes, face_components, sides

ROOT = Path(__file__).parent.parent
K = 20
TINY = Architecture(width=16, blocks=1, features=32)
TINY_CHANGES = {
    "data.eigenpairs": K,
    "model.width": TINY.width,
    "model.blocks": TINY.blocks,
    "model.features": TINY.features,
    "loss.functions": 8,
    "eval.untrained": False,
    "train.optimiser": "adam",
}


@cache
def operators(seed, vertices=300, k=K):
    return compute_operators(make_figure(seed, vertices + 20 * seed).mesh, k)


def prepared(mesh, k=K):
    return prepare("mesh", untouched_surface(mesh), Spectrum(k), Memory(1))


def shape_of(ops, size=None, **options):
    edges = 3 * (size or len(ops.mass))
    return jax.tree.map(
        jnp.asarray, build_shape(ops, descriptors(ops, "wks"), size=size, edges=edges, **options)
    )


def smooth_features(ops, channels=32):
    """Features that nearly agree between figures, so that soft maps are neither flat nor hard."""
    rng = np.random.default_rng(0)
    return jnp.asarray(
        np.sin(4 * ops.vertices @ rng.normal(size=(3, channels)) + rng.normal(size=channels)), "float32"
    )


def tiny_changes(root, **changes):
    stages = (stage(6, 64, 8, 2e-3), stage(4, 0, K))
    given = {key.replace("__", "."): value for key, value in changes.items()}
    return {
        **TINY_CHANGES,
        "data.root": str(root),
        "train.stages": stages,
        "train.checkpoint_every": 2,
        **given,
    }


def tiny_config(root, **changes):
    return load_config("demo", tiny_changes(root, **changes))


def train_command(root, workdir, **changes):
    flags = [f"--config.{key}={value}" for key, value in tiny_changes(root, **changes).items()]
    return [sys.executable, "-m", "syncdiff_jax", "train", "--config=demo", f"--workdir={workdir}", *flags]


def start(command, **environment):
    variables = os.environ | {name: str(value) for name, value in environment.items()}
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, env=variables
    )


def wait_for(condition, process, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            process.kill()
            raise AssertionError(f"still waiting after {seconds} s:\n{process.communicate()[0]}")
        assert process.poll() is None, process.communicate()[0]
        time.sleep(0.001)


def finish(process, status=0, timeout=240):
    """The output of a process that must end with `status`; with None, with any failure."""
    try:
        output = process.communicate(timeout=timeout)[0]
    finally:
        process.kill()
    assert process.returncode != 0 if status is None else process.returncode == status, output
    return output


def assert_trees_close(first, second, tolerance):
    """Each leaf to within `tolerance` of its own largest entry; with 0, bit for bit."""

    def check(a, b):
        np.testing.assert_allclose(a, b, rtol=0, atol=tolerance * float(np.abs(b).max()))

    jax.tree.map(check, first, second)


def handle_count(faces):
    """The genus, summed over the pieces."""
    euler = len(np.unique(faces)) - len(np.unique(edge_codes(sides(faces)))) + len(faces)
    return face_components(faces).max() + 1 - (euler + boundary_count(faces)) // 2
