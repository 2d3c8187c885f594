"""Each script of `examples/`, in the form that needs no download."""

import re
import sys

import numpy as np
import pytest

from syncdiff_jax import load_mesh
from tests.support import ROOT, finish, start


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda name: finish(start([sys.executable, ROOT / "examples" / f"{name}.py"]))


def numbers(pattern, text):
    return [float(each) for each in re.findall(rf"{pattern} (\d+\.\d+)", text)]


def test_two_scans_carries_the_top_of_the_head(run):
    assert numbers("quality", run("two_scans"))[0] > 0.5
    carried = np.genfromtxt("runs/two_scans/on_target.csv", delimiter=",", names=True)
    assert len(carried) == 3
    heights = load_mesh("runs/two_scans/b.ply").vertices[:, 1]
    assert carried["y"][1] > np.median(heights)


def test_specimens_are_all_believed(run):
    qualities = numbers("quality", run("specimens"))
    assert len(qualities) == 4 and min(qualities) > 0.5


def test_the_benchmark_learns(run):
    output = run("benchmark")
    assert numbers("error", output)[0] < 0.7 * numbers("untrained", output)[0]


def test_l_diff_falls_in_an_own_model(run):
    losses = numbers("L_diff", run("own_model"))
    assert losses[-1] < 0.7 * losses[0]
