"""Saved and foreign maps, public data sets, what a score says of itself, and `compare`."""

import json
import shutil

import numpy as np
import pytest

from syncdiff_jax import InputError, compare, evaluate, load_config, load_dataset, load_mesh, stack_shapes
from syncdiff_jax.data.loaded import mesh_digests
from syncdiff_jax.encoder.weights import Weights, random_weights
from tests.support import TINY, K, tiny_config


def weights_of(seed, **changes):
    config = {"name": "ours_&_50%", "seed": seed, "loss.diffusion": 1.0, **changes}
    return Weights(TINY, random_weights(TINY, seed + 10 * len(changes)).params, {"config": config})


@pytest.fixture(scope="module")
def config(small_figures):
    return tiny_config(small_figures, eval__backend="numpy")


@pytest.fixture(scope="module")
def saved(config, tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    return folder, evaluate(config, weights_of(0), folder, save_maps=True)


def test_saved_maps_score_as_their_run_did(config, saved, tmp_path):
    folder, metrics = saved
    again = evaluate(config, None, tmp_path, maps=folder / "maps" / "{y}_{x}.txt")
    assert len(list((folder / "maps").iterdir())) == 9
    assert (metrics["weights"], again["maps"]) == ("in memory", f"../{folder.name}/maps/{{y}}_{{x}}.txt")
    for name in ("geodesic_error_x100", "pck", "dirichlet_energy", "coverage", "round_trip_error_x100"):
        assert again[name] == metrics[name]


def test_maps_made_from_the_public_data_set_are_scored_on_its_pairs(small_figures, tmp_path):
    data = load_dataset("folder", small_figures, "test", k=K, max_pairs=2)
    for pair, (x, y) in enumerate(data.pairs):
        truth, y_to_x = data.truth(pair), np.zeros(len(load_mesh(data.paths[y]).vertices))
        y_to_x[truth.y] = truth.x
        np.savetxt(tmp_path / f"{data.names[y]}-{data.names[x]}.txt", y_to_x)
    config = tiny_config(small_figures, eval__max_pairs=2)
    metrics = evaluate(config, None, tmp_path / "out", maps=tmp_path / "{y}-{x}.txt")
    # Not zero, as several points of the truth share a vertex of these coarse meshes.
    assert metrics["pairs"] == 2 and metrics["geodesic_error_x100"] < 3
    batch = stack_shapes(data.shapes)
    assert batch.basis.shape == (3, max(len(shape.mass) for shape in data.shapes), K)
    np.testing.assert_allclose(batch.mass.sum(axis=1), 1, rtol=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda lines, count: None, "no such map; 1 of 9"),
        (lambda lines, count: lines[:-1], r"has \d+ lines, but"),
        (lambda lines, count: [*lines[:-1] + 1, count], r"line \d+: .*probably 1-based"),
        (lambda lines, count: [-1, *lines[1:]], "line 1: -1 is no vertex"),
        (lambda lines, count: lines + 0.5, "is no vertex"),
        (lambda lines, count: np.c_[lines, lines], "one vertex a line"),
    ],
)
def test_a_faulty_map_is_named_before_anything_is_written(config, saved, tmp_path, change, message):
    path = min(shutil.copytree(saved[0] / "maps", tmp_path / "maps").iterdir())
    lines = np.loadtxt(path)
    path.unlink()
    if (changed := change(lines, len(lines))) is not None:
        np.savetxt(path, changed)
    with pytest.raises(InputError, match=f"{path.name}: .*{message}"):
        evaluate(config, None, tmp_path / "out", maps=tmp_path / "maps" / "{y}_{x}.txt")
    assert not (tmp_path / "out").exists()


def test_only_our_own_unchanged_files_are_replaced_or_swept(config, saved, tmp_path):
    folder = shutil.copytree(saved[0], tmp_path / "run")
    corrected, *others = sorted((folder / "maps").iterdir())
    with pytest.raises(InputError, match="is an input"):
        evaluate(config, None, folder, maps=folder / "maps" / "{y}_{x}.txt", save_maps=True)
    corrected.write_text("mine")
    with pytest.raises(InputError, match=f"{corrected.name}: was changed"):
        evaluate(config, weights_of(1), folder, save_maps=True)
    evaluate(config, weights_of(1), folder)
    assert corrected.read_text() == "mine" and not any(path.exists() for path in others)
    (folder / "pairs.csv").write_text("mine")
    with pytest.raises(InputError, match=r"pairs\.csv: was changed"):
        evaluate(config, weights_of(1), folder)


def test_a_score_says_when_test_shapes_were_trained_on(config, saved, small_figures, tmp_path, caplog):
    data = load_dataset("folder", small_figures, "test", k=K)
    seen = mesh_digests(data._split.entries[:2], data._prepared[:2])
    metrics = evaluate(config, Weights(TINY, weights_of(0).params, {"trained_on": seen}), tmp_path)
    assert (metrics["test_shapes_trained_on"], saved[1]["test_shapes_trained_on"]) == (2, None)
    assert "2 of the 3 test shapes were trained on" in caplog.text


@pytest.mark.thorough
def test_the_shipped_weights_know_their_training_shapes(real_data, tmp_path):
    changes = {"data.root": real_data, "eval.split": "train", "eval.max_pairs": 1, "eval.adapt_steps": 0}
    metrics = evaluate(load_config("animals", changes | {"eval.register": "none"}), "animals", tmp_path)
    assert (metrics["weights"], metrics["test_shapes_trained_on"]) == ("animals", 2)


def test_compare_pools_seeds_and_pairs_the_difference(config, saved, tmp_path):
    runs = [saved[0], tmp_path / "seed", tmp_path / "other"]
    errors = [
        saved[1]["geodesic_error_x100"],
        evaluate(config, weights_of(1), runs[1])["geodesic_error_x100"],
    ]
    evaluate(config, weights_of(0, **{"loss.diffusion": 0.0}), runs[2])
    ours, other = compare(runs, tmp_path / "table")
    assert (ours["seeds"], other["seeds"], other["method"]) == (2, 1, "ours_&_50%, loss.diffusion=0")
    assert [ours["geodesic_error_x100"], ours["geodesic_error_x100_std"]] == [
        np.mean(errors),
        np.std(errors, ddof=1),
    ]
    pairs = [np.loadtxt(run / "pairs.csv", delimiter=",", skiprows=1, usecols=2) for run in runs]
    assert other["difference"] == pytest.approx(pairs[2].mean() - np.mean(pairs[:2]))
    assert other["difference_low"] < other["difference"] < other["difference_high"]
    assert r"ours\_\&\_50\% & 2 & " in (tmp_path / "table/table.tex").read_text()
    assert r"| ours\_\&\_50% | 2 |" in (tmp_path / "table/table.md").read_text()
    assert (tmp_path / "table/pck.png").read_bytes().startswith(b"\x89PNG")


def test_compare_refuses_other_pairs_other_meshes_and_unfinished_runs(saved, small_figures, tmp_path):
    evaluate(
        tiny_config(small_figures, eval__max_pairs=2, eval__backend="numpy"), weights_of(1), tmp_path / "few"
    )
    renamed = shutil.copytree(saved[0], tmp_path / "renamed")
    (renamed / "metrics.json").write_text(json.dumps(saved[1] | {"test_meshes": "other"}))
    for run, message in {
        "few": "different pairs",
        "renamed": "other content",
        "none": "no metrics.json",
    }.items():
        with pytest.raises(InputError, match=message):
            compare([saved[0], tmp_path / run], tmp_path / "table")
    assert not (tmp_path / "table").exists()
