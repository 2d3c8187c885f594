import csv
import shutil

import numpy as np
import pytest
from scipy.sparse.csgraph import dijkstra

from syncdiff_jax import InputError, Mesh, evaluate
from syncdiff_jax.data.memory import Memory
from syncdiff_jax.data.splits import find_split
from syncdiff_jax.data.store import ShapeStore
from syncdiff_jax.encoder.weights import random_weights
from syncdiff_jax.evaluation import inference, smoothness
from syncdiff_jax.evaluation.metrics import score
from syncdiff_jax.geometry import compute_operators
from syncdiff_jax.geometry.geodesics import edge_graph
from syncdiff_jax.inference.prediction import Prediction, predict
from tests.support import TINY, K, operators, tiny_config


@pytest.fixture
def data(small_figures):
    split = find_split("folder", str(small_figures), "test")
    return split, ShapeStore(split.entries, Memory(1), K)


def test_scores_equal_those_from_full_distance_tables(data):
    (split, store), rng, errors, predictions = data, np.random.default_rng(0), [], {}
    for pair, (x, y) in enumerate(split.pairs):
        y_to_x = rng.integers(store.sizes[x], size=store.sizes[y])
        predictions[pair] = Prediction(y_to_x, rng.integers(store.sizes[y], size=store.sizes[x]), y_to_x)
        truth, table = split.truth(pair), dijkstra(edge_graph(store.operators(x)))
        errors.append(table[store.from_file(x)[truth.x], y_to_x[store.from_file(y)[truth.y]]])
    summary = score(split, store, range(9), predictions, 0.5).summary()
    pck = [np.mean(np.array(errors) <= threshold) for threshold in np.linspace(0, 0.5, 40)]
    assert summary["geodesic_error_x100"] == pytest.approx(100 * np.mean(errors))
    assert summary["distinct_geodesic_error_x100"] == pytest.approx(
        100 * np.delete(errors, [0, 4, 8], 0).mean()
    )
    assert summary["pck"]["shares"] == pytest.approx(pck)
    assert summary["auc"] == pytest.approx(np.trapezoid(pck, dx=1 / 39))


def test_smoothness_tells_the_identity_from_a_scrambled_and_from_a_mirrored_map():
    ops = operators(0, 700, 60)
    same, scrambled = (
        np.arange(len(ops.mass)),
        np.random.default_rng(0).integers(len(ops.mass), size=len(ops.mass)),
    )
    assert smoothness.map_dirichlet_energy(ops, ops, same) == pytest.approx(2, rel=1e-3)
    assert smoothness.map_dirichlet_energy(ops, ops, scrambled) > 50
    assert smoothness.coverage(ops, same) == pytest.approx(1)
    assert smoothness.coverage(ops, scrambled) == pytest.approx(1 - 1 / np.e, abs=0.06)
    assert smoothness.vertex_confidence(ops, ops, same, same).min() == 1
    assert smoothness.vertex_confidence(ops, ops, scrambled, same).mean() < 0.05
    mirror = compute_operators(Mesh(ops.mesh.vertices * [-1, 1, 1], ops.faces[:, ::-1]), 60)
    assert smoothness.mirrored_share(ops, ops, same) < 0.1
    assert smoothness.mirrored_share(mirror, ops, same) > 0.9


@pytest.mark.parametrize("adapt_steps", [0, 2])
def test_batching_changes_no_map(data, small_figures, adapt_steps):
    pairs, weights = [(0, 1), (1, 0), (2, 1), (2, 2)], random_weights(TINY, 0)
    configs = (
        tiny_config(small_figures, eval__batch_size=size, eval__adapt_steps=adapt_steps) for size in (1, 3)
    )
    for alone, batched in zip(*(predict(config, weights, data[1], pairs) for config in configs), strict=True):
        assert np.mean(alone.unrefined_y_to_x == batched.unrefined_y_to_x) > 0.95


def test_each_shape_is_encoded_once(data, small_figures, monkeypatch):
    make, calls = inference.make_encode_step, []
    monkeypatch.setattr(inference, "make_encode_step", lambda *arguments: calls.append(1) or make(*arguments))
    predict(
        tiny_config(small_figures),
        random_weights(TINY, 0),
        data[1],
        [tuple(p) for p in data[0].pairs.tolist()],
    )
    assert len(calls) == 3


def test_a_name_like_a_formula_stays_text_and_missing_truth_is_named(small_figures, tmp_path):
    copy = shutil.copytree(small_figures, tmp_path / "data")
    name = (copy / "test.txt").read_text().split()[0]
    for path in list(copy.rglob(f"{name}.*")):
        path.rename(path.with_stem('=SUM(1,"2")'))
    (copy / "test.txt").write_text((copy / "test.txt").read_text().replace(name, '=SUM(1,"2")'))
    config = tiny_config(copy, data__train="folder", data__test="folder")
    evaluate(config, random_weights(TINY, 0), tmp_path / "out")
    with (tmp_path / "out" / "pairs.csv").open() as stream:
        assert '\'=SUM(1,"2")' in {row["x"] for row in csv.DictReader(stream)}
    shutil.rmtree(copy / "corres")
    with pytest.raises(InputError, match="no ground truth"):
        evaluate(config, random_weights(TINY, 0), tmp_path / "out")
