import csv
import shutil

import numpy as np
import pytest
from scipy.sparse.csgraph import dijkstra

from syncdiff_jax import InputError, Mesh, evaluate
from syncdiff_jax.data.preparing import Preparation, prepare_entries
from syncdiff_jax.data.splits import find_split
from syncdiff_jax.encoder.weights import random_weights
from syncdiff_jax.evaluation.metrics import score
from syncdiff_jax.evaluation.prediction import Prediction
from syncdiff_jax.geometry import map_measures
from syncdiff_jax.geometry.geodesics import edge_graph
from syncdiff_jax.geometry.memory import Memory
from syncdiff_jax.geometry.operators import compute_operators
from syncdiff_jax.geometry.two_level import two_level_surface
from tests.generated_layouts import write_layout
from tests.support import TINY, K, operators, tiny_config


@pytest.fixture
def data(small_figures):
    split = find_split("folder", str(small_figures), "test")
    return split, prepare_entries(split.entries, Preparation(K), Memory(1))


def test_scores_equal_those_from_full_distance_tables(data):
    (split, shapes), rng, errors, predictions = data, np.random.default_rng(0), [], {}
    for pair, (x, y) in enumerate(split.pairs):
        y_to_x = rng.integers(shapes[x].file_size, size=shapes[y].file_size)
        predictions[pair] = Prediction(y_to_x, None, y_to_x)
        truth, table = split.truth(pair), dijkstra(edge_graph(shapes[x].operators))
        errors.append(table[shapes[x].from_file[truth.x], shapes[x].from_file[y_to_x[truth.y]]])
    summary = score(split, shapes, predictions, 0.5).summary()
    pck = [np.mean(np.array(errors) <= threshold) for threshold in np.linspace(0, 0.5, 40)]
    assert summary["geodesic_error_x100"] == pytest.approx(100 * np.mean(errors))
    assert summary["distinct_geodesic_error_x100"] == pytest.approx(
        100 * np.delete(errors, [0, 4, 8], 0).mean()
    )
    assert summary["pck"]["shares"] == pytest.approx(pck)
    assert summary["auc"] == pytest.approx(np.trapezoid(pck, dx=1 / 39))


def test_psmal_is_scored_on_the_true_overlap_at_the_whole_shapes_scale(tmp_path):
    split = find_split("psmal", str(write_layout("psmal", tmp_path)), "test")
    shapes = prepare_entries(split.entries, Preparation(K), Memory(1))
    predictions, errors, shares = {}, [], []
    for pair, (x, y) in enumerate(split.pairs):
        truth, y_to_x = split.truth(pair), np.zeros(shapes[y].size, int)
        claimed = np.full(len(y_to_x), 0.5)
        claimed[truth.y[::2]] = 0.51
        predictions[pair] = Prediction(y_to_x, None, y_to_x, overlap_y=claimed if pair else None)
        shares.append(len(truth.y[::2]) / len(truth.y) if pair else len(truth.y) / len(y_to_x))
        errors += list(dijkstra(edge_graph(shapes[x].operators), indices=0)[truth.x])
        assert shapes[x].operators.mass.sum() < 0.8
    summary = score(split, shapes, predictions, 0.5).summary()
    assert summary["overlap_iou_x100"] == pytest.approx(100 * np.mean(shares))
    assert summary["geodesic_error_x100"] == pytest.approx(100 * np.mean(errors))


def test_smoothness_tells_the_identity_from_a_scrambled_and_from_a_mirrored_map():
    ops = operators(0, 700, 60)
    same, scrambled = (
        np.arange(len(ops.mass)),
        np.random.default_rng(0).integers(len(ops.mass), size=len(ops.mass)),
    )
    assert map_measures.map_dirichlet_energy(ops, ops, same) == pytest.approx(2, rel=1e-3)
    assert map_measures.map_dirichlet_energy(ops, ops, scrambled) > 50
    assert map_measures.coverage(ops, same) == pytest.approx(1)
    assert map_measures.coverage(ops, scrambled) == pytest.approx(1 - 1 / np.e, abs=0.06)
    sketch = two_level_surface(ops)
    assert map_measures.vertex_confidence(sketch, sketch, same, same).min() == 1
    assert map_measures.vertex_confidence(sketch, sketch, scrambled, same).mean() < 0.05
    mirror = compute_operators(Mesh(ops.mesh.vertices * [-1, 1, 1], ops.faces[:, ::-1]), 60)
    assert map_measures.mirrored_share(ops, ops, same) < 0.1
    assert map_measures.mirrored_share(mirror, ops, same) > 0.9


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
