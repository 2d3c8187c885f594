"""What every release stored still opens. `fixtures/` has a sample of each version."""

import csv
import json
import logging
import shutil
import tarfile
from pathlib import Path

import flax.linen as nn
import jax
import numpy as np
import pytest

import syncdiff_jax
from syncdiff_jax import (
    InputError,
    compare,
    evaluate,
    load_config,
    load_mesh,
    load_weights,
    project,
    register,
    train,
    transfer,
)
from syncdiff_jax.encoder.own_model import OwnModel, probe_shape
from syncdiff_jax.encoder.weights import with_modules
from syncdiff_jax.errors import DoubtError
from syncdiff_jax.io.landmarks.kinds import read_landmarks, read_specimens
from syncdiff_jax.io.migrations import unrecorded_ablations, unrecorded_run
from syncdiff_jax.scans.study.settings import read_earlier
from syncdiff_jax.training.checkpoints import read_checkpoint, save_checkpoint
from syncdiff_jax.training.workdir import resume
from tests.scans.results.made import figure, made_match, moved, similarity
from tests.support import ROOT, assert_trees_close

FIXTURES = ROOT / "tests" / "fixtures"
FIRST = FIXTURES / "version_1"


def test_a_version_1_match_transfers_by_its_vertex_maps_and_keeps_its_verdict(tmp_path):
    (found := made_match()).save(tmp_path)
    maps = {name: getattr(found, name) for name in ("source_to_target", "target_to_source")}
    heights, points = figure(700).vertices[:, 1], figure(700).vertices[::150]
    np.savez(tmp_path / "match.npz", format_version=1, quality=0.9, **maps)
    np.savetxt(tmp_path / "a.txt", heights)
    np.save(tmp_path / "a.npy", points)
    for name in ("txt", "npy"):
        transfer(tmp_path, tmp_path / f"a.{name}", to="target", out=tmp_path / f"b.{name}")
    np.testing.assert_array_equal(np.loadtxt(tmp_path / "b.txt"), found.to_target(heights))
    np.testing.assert_allclose(np.load(tmp_path / "b.npy"), moved(points, similarity()), atol=6)
    np.savez(tmp_path / "match.npz", format_version=1, quality=0.8, **maps)
    with pytest.raises(DoubtError):
        transfer(tmp_path, tmp_path / "a.txt", to="target", out=tmp_path / "b.txt")


def test_a_version_2_match_opens_and_a_later_one_is_refused(tmp_path):
    (tmp_path / "a.csv").write_text("x,y,z\n0.25,0.5,0\n")
    transfer(FIXTURES / "version_2", tmp_path / "a.csv", to="target", out=tmp_path / "b.fcsv")
    found = read_landmarks(tmp_path / "b.fcsv")
    assert (found.positions.round(9).tolist(), found.space) == ([[0.5, 1, 0]], "RAS")
    np.savez(tmp_path / "match.npz", **{**np.load(FIXTURES / "version_2/match.npz"), "format_version": 3})
    with pytest.raises(InputError, match=r"format version 3.*upgrade"):
        transfer(tmp_path, tmp_path / "a.csv", to="target", out=tmp_path / "b.fcsv")


def test_a_match_keeps_every_key_of_the_earlier_versions(tmp_path):
    made_match().save(tmp_path, pictures=False)
    for version in ("version_1", "version_2"):
        assert set(np.load(FIXTURES / version / "match.npz")) <= set(np.load(tmp_path / "match.npz"))


def test_a_match_without_checksums_is_set_aside_once(tmp_path):
    shutil.copy(FIXTURES / "version_2/match.npz", tmp_path)
    (tmp_path / "map.txt").write_text("perhaps edited")
    for mirrored in (False, True):
        made_match(mirrored=mirrored).save(tmp_path, pictures=False)
    assert sorted(path.name for path in tmp_path.glob("earlier*/*")) == ["map.txt", "match.npz"]
    assert (tmp_path / "earlier/map.txt").read_text() == "perhaps edited"


def test_a_run_and_a_table_without_checksums_are_known_by_their_content(tmp_path):
    assert {"weights.npz", "metrics.json"} <= set(unrecorded_run(FIXTURES / "version_1"))
    (tmp_path / "config.json").write_text('{"train": "the user\'s"}')
    (tmp_path / "ablations.md").write_text("| Loss |")
    assert unrecorded_run(tmp_path) == unrecorded_ablations(tmp_path) == []
    (tmp_path / "ablations.md").write_text("| Loss | The paper, on TOPKIDS |")
    assert unrecorded_ablations(tmp_path) == ["ablations.md"]


@pytest.fixture
def unpack(tmp_path, monkeypatch):
    """An archive has three clouds from `make_bone` in `in/`, `marks.csv` on `a`, and the study `atlas/`."""

    def unpacked(name):
        with tarfile.open(FIXTURES / name) as archive:
            archive.extractall(tmp_path, filter="data")
        return tmp_path / "atlas"

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SYNCDIFF_WORKERS", "1")
    return unpacked


def corrections(atlas):
    return [row["corrections"] for row in csv.DictReader((atlas / "quality.csv").read_text().splitlines())]


@pytest.mark.thorough
def test_a_version_1_study_has_no_checksums_and_goes_on_with_its_corrections(unpack):
    atlas = unpack("version_2/study.tar.xz")
    corrected = load_mesh("in/b.ply").vertices[[1, 3, 5, 20]]
    np.savetxt("atlas/b/marks.csv", corrected, delimiter=",", header="x,y,z", comments="")
    (atlas / "quality.csv").write_text("with the user's remarks")
    before = {path.read_bytes() for path in atlas.glob("**/[!.]*.*") if path.parent.name != ".work"}
    for _ in range(2):
        assert register("in", out="atlas", template="in/a.ply", carry=["marks.csv"]).names == ("a", "b", "c")
        np.testing.assert_array_equal(read_specimens(atlas / "landmarks.tps")[1][1].positions, corrected)
    assert corrections(atlas) == ["", "marks.csv corrected", ""]
    assert before <= {path.read_bytes() for path in atlas.glob("**/*.*") if path.is_file()}
    assert not list(atlas.glob("**/earlier-*"))


@pytest.mark.thorough
def test_a_version_2_study_keeps_its_model_its_settings_and_its_corrections(unpack):
    """It was made with --keep-size. The landmarks of `b` were corrected, and those of `c` only resaved."""
    atlas = unpack("version_2/recorded_study.tar.xz")
    assert len(project(atlas, "in/b.ply", out="fits", accept=True)["b"].scores) == 2
    corrected = read_landmarks(atlas / "b" / "marks.csv").positions
    with pytest.raises(InputError, match=r"holds marks\.csv of the template a\. .*--carry"):
        register("in", out=atlas)
    assert register("in", out=atlas, carry="marks.csv").template == Path("in/a.ply")
    assert corrections(atlas) == ["", "marks.csv corrected", "marks.csv saved, but no point moved"]
    np.testing.assert_array_equal(read_specimens(atlas / "landmarks.tps")[1][1].positions, corrected)
    assert np.load(atlas / "model.npz")["keeps_size"] and not list(atlas.glob("**/earlier*"))


def test_a_later_study_is_refused(tmp_path):
    (tmp_path / "register.json").write_text(json.dumps({"format_version": 4}))
    with pytest.raises(InputError, match=r"format version 4.*upgrade"):
        read_earlier(tmp_path)


def test_version_1_weights_give_the_features_that_they_gave():
    weights, expected = syncdiff_jax.load_weights(FIRST), np.load(FIRST / "expected.npz")
    shape = syncdiff_jax.prepare_shape((expected["vertices"], expected["faces"]), k=20)
    features = jax.jit(weights.architecture.network().apply)({"params": weights.params}, shape)
    assert_trees_close(features[::10], expected["features"], 1e-3)


def test_only_a_version_1_run_on_repaired_meshes_resumes_with_another_fingerprint(tmp_path, caplog):
    run = shutil.copytree(FIRST, tmp_path / "run")
    old = read_checkpoint(run / "checkpoints" / "step_00000002")
    save_checkpoint(tmp_path / "new" / "checkpoints", old)
    assert resume(run, old.config, {}, "other", lambda: True).step == 2
    assert "cannot be checked" in caplog.text
    for workdir, are_repaired in ((run, lambda: False), (tmp_path / "new", lambda: True)):
        with pytest.raises(syncdiff_jax.InputError, match="other training meshes"):
            resume(workdir, old.config, {}, "other", are_repaired)


def test_a_version_1_checkpoint_and_config_open_whole(tmp_path):
    run = shutil.copytree(FIRST, tmp_path / "run")
    checkpoint, config = (
        read_checkpoint(run / "checkpoints" / "step_00000002"),
        syncdiff_jax.load_config(run / "config.json"),
    )
    assert checkpoint.step == checkpoint.state.opt_state["state/0/count"] == config.train.steps == 2
    assert_trees_close(checkpoint.state.params, syncdiff_jax.load_weights(run).params, 0)
    assert config.model.width == checkpoint.architecture.width == 4


@pytest.mark.thorough
@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_released_checkpoint_resumes_to_the_weights_that_its_release_reached(version, tmp_path, caplog):
    """Each was stopped at step 2 of 4: the first with `muon`, and the others with `quick_muon`."""
    fixtures = ROOT / "tests" / "fixtures" / "interrupted"
    run = shutil.copytree(fixtures / f"version_{version}", tmp_path / "run")
    with caplog.at_level(logging.INFO, "syncdiff_jax"):
        train(load_config(run / "config.json", {"data.root": fixtures / "meshes"}), run)
    assert "resuming from step 2" in caplog.text
    assert_trees_close(load_weights(run).params, load_weights(run / "finished.npz").params, 1e-3)


def test_metrics_keep_every_key_of_version_1_and_compare_reads_those(small_figures, tmp_path):
    config, run = load_config(FIRST / "config.json", {"data.root": small_figures}), tmp_path / "run"
    assert set(json.loads((FIRST / "metrics.json").read_text())) <= set(evaluate(config, FIRST, run))
    shutil.copy(FIRST / "metrics.json", run)
    (run / "pairs.csv").write_text("".join((run / "pairs.csv").read_text().splitlines(True)[:5]))
    assert compare([run], tmp_path / "table")[0]["method"] == "run"


def test_version_2_weights_give_the_features_that_their_model_gave():
    class Net(nn.Module):
        @nn.compact
        def __call__(self, shape):
            return nn.Dense(4)(shape.vertices)

    weights, shape = load_weights(FIXTURES / "version_2" / "weights.npz"), probe_shape(3, 8)
    network = with_modules(weights, OwnModel(Net(), (shape,)), None).architecture.network()
    expected = shape.vertices @ np.arange(12).reshape(3, 4) + 1
    assert_trees_close(network.apply({"params": weights.params}, shape), expected, 1e-6)
