import json
import logging
import shutil

import numpy as np
import pytest

from syncdiff_jax import (
    InputError,
    Mesh,
    RunError,
    compare,
    evaluate,
    load_config,
    load_mesh,
    load_weights,
    save_mesh,
    train,
)
from syncdiff_jax.data.batches import Batches
from syncdiff_jax.encoder.weights import random_weights
from syncdiff_jax.extensions import pseudo_labels
from syncdiff_jax.io.files import locked
from syncdiff_jax.training import trainer
from syncdiff_jax.training.checkpoints import read_checkpoint
from tests.support import assert_trees_close, tiny_config

pytestmark = pytest.mark.thorough


@pytest.fixture(scope="module")
def finished(small_figures, tmp_path_factory):
    workdir = tmp_path_factory.mktemp("finished")
    train(tiny_config(small_figures), workdir)
    return workdir


@pytest.fixture
def workdir(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "run")


def test_a_run_leaves_its_results_logs_and_config(finished, small_figures):
    metrics = json.loads((finished / "metrics.json").read_text())
    assert (metrics["steps"], metrics["pairs"], metrics["distinct_pairs"]) == (10, 9, 6)
    assert metrics["train_seconds"] > 0
    assert 0 < metrics["auc"] < 1
    assert len((finished / "pairs.csv").read_text().splitlines()) == 10
    assert all((finished / name).read_bytes().startswith(b"\x89PNG") for name in ("pck.png", "transfer.png"))
    assert b"train/diffusion" in next((finished / "logs").iterdir()).read_bytes()
    assert load_config(finished / "config.json").to_json() == tiny_config(small_figures).to_json()


@pytest.mark.parametrize("key", ["mirror", "register"])
def test_mirror_images_teach_both_hands_and_registration_one(key, small_figures, tmp_path, monkeypatch):
    monkeypatch.setattr(
        pseudo_labels, "on_one_template", lambda shapes, *_: (shapes[0].mirrored, *shapes[1:])
    )
    train(tiny_config(small_figures, **{f"data__{key}": True}), tmp_path)
    assert load_weights(tmp_path).knows_one_hand == (key == "register")


def test_ground_truth_does_not_reach_the_weights(finished, small_figures, tmp_path):
    copy = shutil.copytree(small_figures, tmp_path / "data", ignore=shutil.ignore_patterns("corres"))
    config = tiny_config(copy, data__train="folder", data__test="folder")
    assert "geodesic_error_x100" not in train(config, tmp_path / "run")
    assert_trees_close(load_weights(tmp_path / "run").params, load_weights(finished).params, 0)


@pytest.mark.parametrize("damage", ["manifest", "arrays", "missing"])
def test_a_damaged_newest_checkpoint_falls_back_with_a_warning(
    workdir, finished, small_figures, caplog, damage
):
    newest = workdir / "checkpoints" / "step_00000010"
    largest = max(
        (path for path in newest.rglob("*") if path.is_file()), key=lambda path: path.stat().st_size
    )
    if damage == "missing":
        shutil.rmtree(newest / "state")
    else:
        path = newest / "checkpoint.json" if damage == "manifest" else largest
        path.write_bytes(path.read_bytes()[:100])
    with caplog.at_level(logging.INFO, "syncdiff_jax"):
        train(tiny_config(small_figures), workdir)
    assert "step_00000010 is damaged" in caplog.text
    assert "resuming from step 8" in caplog.text
    assert_trees_close(load_weights(workdir).params, load_weights(finished).params, 0)


def test_a_conflicting_config_is_refused_by_key_and_more_steps_are_not(workdir, small_figures):
    with pytest.raises(InputError, match=r"loss\.diffusion was 20\.0 and is now 0\.0.*seed was 0"):
        train(tiny_config(small_figures, seed=1, loss__diffusion=0.0), workdir)
    assert train(tiny_config(small_figures, train__steps=12), workdir)["steps"] == 12


def test_two_runs_cannot_share_a_workdir(workdir, small_figures):
    with locked(workdir, "--workdir"), pytest.raises(InputError, match="another run is using"):
        train(tiny_config(small_figures), workdir)


def poison(monkeypatch, steps):
    load = Batches.load

    def faulty(self, step, *arguments):
        x, y = load(self, step, *arguments)
        return (x._replace(inputs=x.inputs * np.nan) if step in steps else x), y

    monkeypatch.setattr(Batches, "load", faulty)


def test_the_start_with_the_lowest_loss_goes_on(small_figures, tmp_path, monkeypatch, caplog):
    def weights_after(name, starts, broken_seeds=lambda seed: False):
        def first(architecture, seed, spread):
            weights = random_weights(architecture, seed, spread)
            weights.params["head"]["bias"][:] *= np.nan if broken_seeds(seed) else 1
            return weights

        monkeypatch.setattr(trainer, "random_weights", first)
        config = tiny_config(small_figures, train__starts=starts)
        assert train(config, tmp_path / name)["steps"] == 10
        return load_weights(tmp_path / name).params

    assert_trees_close(weights_after("first", 3, lambda seed: seed != 0), weights_after("alone", 1), 0)
    with caplog.at_level(logging.INFO, "syncdiff_jax"):
        assert np.isfinite(weights_after("second", 2, lambda seed: seed == 0)["head"]["bias"]).all()
    assert "start 2 goes on" in caplog.text


def test_the_best_start_is_saved_even_if_no_stage_follows(small_figures, tmp_path):
    config = tiny_config(small_figures, train__starts=2)
    config.train.stages = config.train.stages[:1]
    assert train(config, tmp_path)["steps"] == load_weights(tmp_path).provenance["steps"] == 10
    assert (tmp_path / "checkpoints" / "step_00000010").is_dir()


def test_a_non_finite_step_is_skipped_and_its_pair_named(small_figures, tmp_path, monkeypatch, caplog):
    poison(monkeypatch, [3])
    assert np.isfinite(train(tiny_config(small_figures), tmp_path)["geodesic_error_x100"])
    (message,) = (record.getMessage() for record in caplog.records if record.levelno == logging.WARNING)
    assert message.startswith("step 4 skipped: non-finite")
    assert any(path.stem in message for path in small_figures.rglob("*.vts"))


def test_a_run_of_non_finite_steps_stops_with_a_diagnosis(small_figures, tmp_path, monkeypatch):
    poison(monkeypatch, range(2, 10))
    with pytest.raises(RunError, match=r"3 skipped steps in a row.*learning rate"):
        train(tiny_config(small_figures, train__max_skipped=3), tmp_path)
    assert load_weights(tmp_path).provenance["steps"] == 4


def test_streaming_from_the_cache_gives_the_same_weights(finished, small_figures, tmp_path):
    train(tiny_config(small_figures, data__memory_gb=0.0), tmp_path)
    assert_trees_close(load_weights(tmp_path).params, load_weights(finished).params, 0)


def test_epochs_count_the_steps_when_none_are_given(small_figures, tmp_path):
    assert train(tiny_config(small_figures, train__steps=0, train__epochs=1), tmp_path)["steps"] == 16


def test_a_resumed_run_keeps_the_turns_that_training_chose(small_figures, tmp_path):
    data = shutil.copytree(small_figures, tmp_path / "data")
    mesh = load_mesh(path := data / "off" / "figure_002.off")
    save_mesh(path, Mesh(mesh.vertices * [-1, -1, 1], mesh.faces))
    config, run = (
        tiny_config(data, model__inputs="xyzn", train__orient=True, eval__max_pairs=1),
        tmp_path / "run",
    )
    train(config, run)
    whole = load_weights(run).params
    assert read_checkpoint(run / "checkpoints" / "step_00000008").turns["2"][1][1] < -0.5
    shutil.rmtree(run / "checkpoints" / "step_00000010")
    train(config, run)
    assert_trees_close(load_weights(run).params, whole, 0)


def test_the_error_curve_survives_a_restart_and_changes_no_weight(finished, small_figures, tmp_path):
    config = tiny_config(small_figures, train__eval_every=4, eval__max_pairs=2)
    error = train(config, tmp_path)["geodesic_error_x100"]
    whole = (tmp_path / "curve.csv").read_text()
    curve = np.genfromtxt(tmp_path / "curve.csv", delimiter=",", names=True)
    assert curve["step"].tolist() == [4, 8, 10] and curve["geodesic_error_x100"][-1] == error
    assert b"eval/geodesic_error_x100" in next((tmp_path / "logs").iterdir()).read_bytes()
    for step in (8, 10):
        shutil.rmtree(tmp_path / "checkpoints" / f"step_{step:08}")
    train(config, tmp_path)
    assert (tmp_path / "curve.csv").read_text() == whole
    assert_trees_close(load_weights(tmp_path).params, load_weights(finished).params, 0)


def test_a_users_files_in_the_workdir_are_kept(workdir, finished, small_figures, tmp_path):
    (note := workdir / "checkpoints" / "step_00000006" / "best.txt").write_text("mine")
    edited = (workdir / "config.json").read_text().replace('"steps": 10', '"steps":  12')
    (workdir / "config.json").write_text(edited)
    assert train(load_config(workdir / "config.json"), workdir)["steps"] == 12
    assert note.exists() and (workdir / "config.json").read_text() == edited

    (tmp_path / "other").mkdir()
    shutil.copy(finished / "weights.npz", tmp_path / "other")
    with pytest.raises(InputError, match=r"weights\.npz: was not written by"):
        train(tiny_config(small_figures), tmp_path / "other")
    shutil.rmtree(workdir / "checkpoints")
    with pytest.raises(InputError, match=r"weights\.npz: is an input"):
        train(tiny_config(small_figures, train__initial_weights=workdir), workdir)


def test_finished_weights_without_checkpoints_are_kept(workdir, small_figures):
    shutil.rmtree(workdir / "checkpoints")
    before = (workdir / "weights.npz").read_bytes()
    with pytest.raises(InputError, match=r"weights of another run.*seed was 0 and is now 1"):
        train(tiny_config(small_figures, seed=1), workdir)
    assert train(tiny_config(small_figures), workdir)["steps"] == 10
    assert (workdir / "weights.npz").read_bytes() == before


def test_compare_refuses_metrics_that_are_older_than_their_weights(workdir, small_figures, tmp_path):
    old = {name: (workdir / name).read_bytes() for name in ("metrics.json", "pairs.csv")}
    train(tiny_config(small_figures, train__steps=12), workdir)
    for name, content in old.items():
        (workdir / name).write_bytes(content)
    with pytest.raises(InputError, match="scores other weights"):
        compare([workdir], tmp_path / "table")


def test_shared_files_hold_no_absolute_path_and_say_what_made_them(finished, small_figures, tmp_path):
    config = tiny_config(
        small_figures, train__initial_weights=finished, train__steps=2, eval__refine="zoomout"
    )
    assert train(config, tmp_path / "run")["method"] == ["zoomout refinement"]
    assert evaluate(tiny_config(small_figures), tmp_path / "run", tmp_path / "a" / "b")["method"] == "paper"
    texts = [path.read_text() for path in tmp_path.rglob("metrics.json")]
    for text in (*texts, json.dumps(load_weights(tmp_path / "run").provenance)):
        assert '"/' not in text and str(tmp_path.parent) not in text
