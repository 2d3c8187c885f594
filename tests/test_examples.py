"""Each script of `examples/`, in the form that needs no download."""

import json
import re
import shutil
import sys

import numpy as np
import pytest

from syncdiff_jax import load_mesh, load_weights
from tests.support import ROOT, assert_trees_close, finish, start, wait_for

pytestmark = pytest.mark.thorough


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


@pytest.mark.slow
def test_the_benchmark_learns(run):
    output = run("benchmark")
    assert numbers("error", output)[0] < 0.7 * numbers("untrained", output)[0]


@pytest.mark.parametrize("name", ["precomputed_features", "cross_attention"])
def test_a_short_example_of_a_new_idea_learns(run, name):
    output = run(name)
    assert numbers("error", output)[0] < 0.8 * numbers("untrained", output)[0]
    assert len((ROOT / "examples" / f"{name}.py").read_text().splitlines()) <= 50


def test_a_loop_of_ones_own_compiles_once_and_learns(run):
    output = run("own_loop")
    first, last = numbers("loss", output)
    assert output.count("compiling") == 1 and last < 0.8 * first


def test_an_own_model_learns_and_ends_the_same_when_killed(run, tmp_path):
    process = start([sys.executable, ROOT / "examples" / "own_model.py"])
    wait_for(lambda: any(tmp_path.glob("runs/own_model/checkpoints/step_*")), process, 300)
    process.kill()
    finish(process, None)
    checkpoints = tmp_path / "runs" / "own_model" / "checkpoints"
    assert not (checkpoints / "step_00000300").exists()
    output, resumed = run("own_model"), load_weights(checkpoints.parent).params
    assert max(numbers("error", output) + numbers("refined", output)) < 0.7 * numbers("untrained", output)[0]
    shutil.rmtree(checkpoints.parent)
    assert run("own_model") == output
    assert_trees_close(load_weights(checkpoints.parent).params, resumed, 0)


@pytest.mark.slow
def test_the_accelerator_benchmark_runs_every_part_on_a_cpu(tmp_path):
    command = [
        sys.executable,
        ROOT / "benchmarks" / "accelerator.py",
        "--small",
        "--json",
        tmp_path / "out.json",
    ]
    finish(start(command, JAX_DISABLE_MOST_OPTIMIZATIONS=True), timeout=400)
    parts = json.loads((tmp_path / "out.json").read_text())["parts"]
    assert [name.split()[0] for name in parts] == ["check", "evaluation", "host", "step", "torch_port"]
    assert parts["check 400"]["gradient_error"] < 1e-3 and parts["step 400 2"]["seconds"] > 0

    finish(start([*command, "--minutes", "0.0001"]), status=1)
    parts = json.loads((tmp_path / "out.json").read_text())["parts"]
    assert "did not end" in parts["check 400"]["failed"] and "no time" in parts["step 400 2"]["failed"]
