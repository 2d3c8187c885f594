from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from syncdiff_jax import Mesh
from syncdiff_jax.data.dataset import Entry
from syncdiff_jax.data.memory import Memory
from syncdiff_jax.data.store import ShapeStore
from syncdiff_jax.encoder.weights import random_weights
from syncdiff_jax.inference.orientation import TURNS
from syncdiff_jax.inference.prediction import predict
from tests.support import TINY, K, operators, tiny_config


def store_with_turned_copy(turn, **options):
    mesh, entries = operators(0).mesh, [Entry(name, Path(name)) for name in "xy"]
    held = {entries[0]: (mesh, None), entries[1]: (Mesh(mesh.vertices @ turn, mesh.faces), None)}
    return ShapeStore(entries, Memory(1), K, held=held, **options)


def test_orienting_undoes_a_turn_that_an_encoder_of_positions_cannot_bridge():
    store, weights = store_with_turned_copy(TURNS[17]), random_weights(replace(TINY, inputs="xyzn"), 0)

    def share_right(orient):
        config = tiny_config("", eval__orient=orient, eval__conversion="nearest")
        found = predict(config, weights, store, [(0, 1), (1, 0)])
        return [np.mean(maps.y_to_x == np.arange(store.sizes[0])) for maps in found]

    assert min(share_right(True)) > 0.99
    assert max(share_right(False)) < 0.2


@pytest.mark.parametrize("seed", range(3))
def test_aligning_lays_positions_and_normals_like_the_first_meshs(seed):
    store = store_with_turned_copy(Rotation.random(rng=seed).as_matrix(), align=True)
    first, second = (store.shape(index, "xyzn", int(store.sizes[0])).inputs for index in (0, 1))
    np.testing.assert_allclose(second, first, atol=1e-3)
