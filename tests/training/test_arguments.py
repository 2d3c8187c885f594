"""Per-vertex data, a pair model, and a soft map, solver or prediction of one's own."""

import shutil

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial import KDTree

from syncdiff_jax import (
    InputError,
    Mesh,
    Objective,
    evaluate,
    functional_maps,
    load_dataset,
    load_mesh,
    load_weights,
    make_figure,
    match,
    pair_losses,
    save_mesh,
    soft_maps,
    stack_shapes,
    stage,
    train,
)
from syncdiff_jax.data.batches import Batches, Request
from syncdiff_jax.encoder.own_model import OwnModel, probe_shape
from syncdiff_jax.encoder.weights import random_weights
from tests.support import (
    TINY,
    K,
    assert_trees_close,
    finish,
    operators,
    shape_of,
    smooth_features,
    start,
    tiny_config,
    train_command,
)

POSITIONS = {
    "xyz": lambda name, mesh: mesh.vertices,
    "vertex": lambda name, mesh: np.arange(len(mesh.vertices)),
}


class Mixer(nn.Module):
    @nn.compact
    def __call__(self, x, y, features_x, features_y, key=None):
        layer = nn.Dense(features_x.shape[1])
        of_x, of_y = (
            layer(shape.mass[None] @ jnp.hstack([features, shape.extras["xyz"]]))
            for shape, features in ((x, features_x), (y, features_y))
        )
        return features_x + of_y, features_y + of_x


def test_extras_follow_the_rows_through_repair_samples_mirrors_and_padding(tmp_path):
    for seed in (0, 1):
        mesh = make_figure(seed, 700).mesh
        save_mesh(tmp_path / f"{seed}.off", Mesh(np.vstack([np.ones((5, 3)), mesh.vertices]), mesh.faces + 5))
    calls = []
    extras = POSITIONS | {"once": lambda name, mesh: calls.append(name) or mesh.vertices[:, 0] > 0}
    data = load_dataset("folder", tmp_path, k=K, extras=extras)
    mirrored = Batches([data._prepared[1].mirrored], np.array([(0, 0)]), 1, 0, "wks").entry(0, Request(64, K))
    first = (jax.tree.map(lambda leaf: leaf[0], data.batch([1, 0], samples=samples)) for samples in (0, 64))
    for shape in (data.shapes[1], mirrored, *first):
        real, own = shape.weight > 0, shape.extras
        assert (
            own["vertex"].dtype == np.int32 and own["vertex"][real].min() >= 5 and not own["xyz"][~real].any()
        )
        np.testing.assert_allclose(
            own["xyz"][real], load_mesh(data.paths[1]).vertices[own["vertex"][real]], atol=1e-6
        )
        assert np.corrcoef(own["xyz"][real, 1], shape.vertices[real, 1])[0, 1] > 0.9999
    assert sorted(calls) == ["0", "1"]


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (lambda name, mesh: mesh.vertices[1:], "a row of numbers for each"),
        (lambda name, mesh: mesh.vertices * np.nan, "NaN"),
        (lambda name, mesh: np.full(len(mesh.vertices), 2**40), "too large"),
        (lambda name, mesh: np.zeros((len(mesh.vertices), int(name[-1]))), "has rows of"),
    ],
)
def test_faulty_extras_name_their_mesh(small_figures, tmp_path, extra, message):
    with pytest.raises(InputError, match=rf"figure_\d+\.off: extras\['own'\].*{message}"):
        train(tiny_config(small_figures), tmp_path, extras={"own": extra})


def test_batches_have_one_size_and_faces(tmp_path):
    for seed in range(4):
        save_mesh(tmp_path / f"{seed}.off", make_figure(seed, 650 + 30 * seed).mesh)
    data = load_dataset("folder", tmp_path, k=K)
    np.testing.assert_array_equal(data.shapes[0].faces, load_mesh(data.paths[0]).faces)
    assert len({len(shape.mass) for shape in data.shapes}) > 1
    batches = data.batches(2, k=8)
    for alike in (
        [side for _ in range(4) for side in next(batches)],
        [data.batch([index], samples=64, seed=index) for index in range(4)],
        [stack_shapes([shape]) for shape in data.shapes],
    ):
        assert len({str(jax.tree.map(np.shape, batch)) for batch in alike}) == 1
    assert stack_shapes(data.shapes, 1000).basis.shape == (4, 1000, K)


def test_the_papers_losses_use_a_soft_map_and_a_solver_of_ones_own():
    pair = operators(0), operators(1)
    sides = *(shape_of(ops) for ops in pair), *(smooth_features(ops) for ops in pair)

    def losses(**changes):
        objective = Objective(functions=8, both_directions=True, **changes)
        return jax.jit(lambda *sides: pair_losses(jax.random.key(0), *sides, objective))(*sides)

    own = losses(
        soft_map=lambda pair: soft_maps(pair.x, pair.y, pair.features_x, pair.features_y, 0.2),
        solver=lambda pair: functional_maps(pair.x, pair.y, pair.features_x, pair.features_y, 3.0),
    )
    assert_trees_close(own, losses(temperature=0.2, regularisation=3.0), 1e-3)
    with pytest.raises(InputError, match="solver must give two matrices"):
        losses(solver=lambda pair: pair.c_xy)


@pytest.mark.thorough
def test_a_prediction_in_jax_or_numpy_and_a_soft_map_decide_the_maps(small_figures, tmp_path):
    def closeness(pair):
        gaps = jnp.sum((pair.y.vertices[:, None] - pair.x.vertices[None]) ** 2, axis=2)
        return jnp.where(pair.x.weight[None] > 0, -gaps, -jnp.inf)

    config = tiny_config(small_figures, eval__max_pairs=2, eval__batch_size=2, eval__conversion="nearest")
    weights = random_weights(TINY, 0)
    ways = [
        {"predict": lambda pair: closeness(pair).argmax(axis=1)},
        {"predict": lambda pair: KDTree(pair.x.vertices).query(pair.y.vertices)[1]},
        {
            "soft_map": lambda pair: tuple(
                jax.nn.softmax(100 * closeness(each)) for each in (pair.reversed, pair)
            )
        },
        {},
    ]
    *own, plain = (evaluate(config, weights, tmp_path, **way) for way in ways)
    errors = [metrics["geodesic_error_x100"] for metrics in own]
    assert errors == pytest.approx([errors[0]] * 3, abs=0.01) and errors[0] != plain["geodesic_error_x100"]
    assert "own prediction" in own[0]["method"] and "own soft map" in own[2]["method"]
    with pytest.raises(InputError, match="no vertex"):
        evaluate(
            config, weights, tmp_path, predict=lambda pair: jnp.full(len(pair.y.mass), len(pair.x.mass) - 1)
        )


@pytest.mark.thorough
def test_a_pair_model_trains_in_stages_resumes_and_adapts(small_figures, tmp_path):
    def near(pair):
        return jnp.sum(pair.x.mass[:, None] * (pair.to_x(pair.y.extras["xyz"]) - pair.x.extras["xyz"]) ** 2)

    stages = stage(2, 64, 8, near=0.0), stage(2, 64, 8)
    changes = {"eval__max_pairs": 2, "eval__batch_size": 2, "eval__adapt_steps": 2, "eval__adapt_samples": 64}
    config, run = (
        tiny_config(small_figures, train__stages=stages, data__on_device=True, **changes),
        tmp_path / "run",
    )
    own = {"pair_model": Mixer(), "extras": POSITIONS, "losses": {"near": (1.0, near)}}
    metrics, whole = train(config, run, **own), load_weights(run)
    assert {"own pair model", "loss near", "extra xyz"} <= set(metrics["method"])
    shutil.rmtree(run / "checkpoints" / "step_00000004")
    assert train(config, run, **own)["pck"] == metrics["pck"]
    assert_trees_close(load_weights(run).params, whole.params, 0)
    assert whole.params["pair_model"]["Dense_0"]["bias"].any()
    assert evaluate(config, run, tmp_path / "again", **own)["pck"] == metrics["pck"]
    with pytest.raises(InputError, match="pair_model was Mixer"):
        train(config, run, **own | {"pair_model": None})
    with pytest.raises(InputError, match=r"pair_model=\.\.\."):
        evaluate(config, run, tmp_path / "again")
    with pytest.raises(InputError, match="pair model Mixer"):
        match(*sorted((small_figures / "off").iterdir())[:2], weights=run)


def test_nnx_dropout_follows_the_key_and_is_off_without_one():
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)

    class Net(nnx.Module):
        def __init__(self, rngs):
            self.layer, self.dropout = nnx.Linear(3, 8, rngs=rngs), nnx.Dropout(0.5, rngs=rngs)

        def __call__(self, shape):
            return self.dropout(self.layer(shape.vertices))

    shape = probe_shape(3, K)
    model = OwnModel(Net(nnx.Rngs(0)), (shape,))
    first, same, other, plain = (
        jax.jit(model.apply)({"params": model.init(0)}, shape, None if seed is None else jax.random.key(seed))
        == 0
        for seed in (0, 0, 1, None)
    )
    assert (first == same).all() and 0.4 < np.mean(first == other) < 0.6 and not plain.any()


@pytest.mark.thorough
def test_every_hash_seed_compiles_the_same_programs_and_a_second_launch_compiles_none(
    small_figures, tmp_path
):
    changes = {"train__optimiser": "quick_muon", "model__blocks": 3, "train__stages": [stage(2, 64, 8)]}
    cache, found = tmp_path / "programs", []
    for seed in range(5):
        command = train_command(
            small_figures, tmp_path / str(seed), **changes, eval__backend="jax", eval__max_pairs=1
        )
        variables = {"JAX_COMPILATION_CACHE_DIR": cache, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": 0}
        finish(start(command, PYTHONHASHSEED=seed, **variables))
        found.append({path.name for path in cache.glob("*-cache")})
    # A program's name is the hash of its text, and one that is not in the cache is added.
    assert len(found[0]) >= 3 and all(names == found[0] for names in found)
