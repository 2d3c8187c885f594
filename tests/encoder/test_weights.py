import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest

from syncdiff_jax import SETTINGS, InputError, load_weights, save_weights
from syncdiff_jax.choices import shipped_weights
from syncdiff_jax.encoder.weights import random_weights
from tests.support import TINY, assert_trees_close


@pytest.fixture
def stored(tmp_path):
    save_weights(tmp_path / "weights.npz", random_weights(TINY, 0))
    return tmp_path / "weights.npz"


def test_weights_come_back_from_a_file_and_from_its_folder(stored):
    for source in (stored, stored.parent):
        assert load_weights(source).architecture == TINY
        assert_trees_close(load_weights(source).params, random_weights(TINY, 0).params, 0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"metadata": json.dumps({"format_version": 99})}, "needs a newer"),
        ({"head.bias": np.zeros(3)}, "not those of"),
        ({"head.bias": np.full(TINY.features, np.nan)}, "NaN"),
        ({"head.bias": np.array([{}], object)}, "pickled"),
    ],
)
def test_faulty_weights_are_named(stored, change, message):
    np.savez(stored, **{**np.load(stored), **change})
    with pytest.raises(InputError, match=f"weights.npz: .*{message}"):
        load_weights(stored)


@pytest.mark.parametrize("name", ["cut.npz", "cut.pth"])
def test_a_file_cut_short_is_named(stored, name):
    stored.with_name(name).write_bytes(stored.read_bytes()[:2000])
    with pytest.raises(InputError, match=name):
        load_weights(stored.with_name(name))


def test_a_pth_file_runs_no_code(tmp_path):
    class Touch:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    with zipfile.ZipFile(tmp_path / "bad.pth", "w") as archive:
        archive.writestr("archive/data.pkl", pickle.dumps({"networks": Touch()}))
    with pytest.raises(InputError, match="nothing was run"):
        load_weights(tmp_path / "bad.pth")
    assert not (tmp_path / "ran").exists()


def test_a_run_named_like_shipped_weights_is_not_passed_over_in_silence(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    save_weights("animals/weights.npz", random_weights(TINY, 0))
    assert load_weights("./animals").architecture == TINY
    assert load_weights("animals").architecture != TINY
    assert "write ./animals" in caplog.text


def test_shipped_weights_carry_the_config_that_made_them():
    assert "humans" in shipped_weights()
    for name in shipped_weights():
        provenance = load_weights(name).provenance
        assert provenance["steps"] == provenance["config"]["train.steps"]
        assert provenance["config"]["train.initial_weights"] in ("", *(f"runs/{each}" for each in SETTINGS))


def test_all_but_the_free_weights_say_their_terms(caplog):
    free = load_weights("people")
    assert not caplog.text and free.provenance["config"]["data.train"] == "people"
    assert not free.provenance["config"]["train.initial_weights"]
    load_weights("humans")
    assert "research only" in caplog.text
