"""The project as a whole: its layers, its example, its scripts and what it has stored."""

import ast
import json
import re
import shutil
import sys
from graphlib import TopologicalSorter

import jax
import numpy as np
import pytest

import syncdiff_jax
from syncdiff_jax import stage
from syncdiff_jax.training.checkpoints import read_checkpoint, save_checkpoint
from syncdiff_jax.training.workdir import resume
from tests.generated_layouts import write_layout
from tests.support import ROOT, TINY_CHANGES, K, assert_trees_close, finish, start

LAYERS = """errors choices io runtime geometry core encoder data training evaluation scans extensions
experiment cli""".split()  # noqa: SIM905
FIXTURES = ROOT / "tests" / "fixtures" / "version_1"
MODULES = sorted((ROOT / "syncdiff_jax").rglob("*.py"))


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                inner = ROOT.joinpath(*node.module.split("."), alias.name)
                is_module = inner.is_dir() or inner.with_suffix(".py").exists()
                yield f"{node.module}.{alias.name}" if is_module else node.module


def layer_of(path):
    return path.relative_to(ROOT / "syncdiff_jax").parts[0].removesuffix(".py")


def test_a_package_imports_only_from_those_before_it():
    for path in (path for path in MODULES if not layer_of(path).startswith("__")):
        used = {name.split(".")[1] for name in imports_of(path) if name.startswith("syncdiff_jax.")}
        assert used <= set(LAYERS[: LAYERS.index(layer_of(path)) + 1]), path


def test_no_modules_import_each_other_even_in_a_ring_or_inside_a_function():
    names = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in MODULES
    }
    TopologicalSorter(
        {name: set(imports_of(path)) & set(names) - {name} for name, path in names.items()}
    ).prepare()


@pytest.mark.thorough
def test_a_run_of_the_papers_recipe_imports_no_extension_and_no_tool_for_scans(tmp_path):
    root = write_layout("faust", tmp_path)
    changes = {**TINY_CHANGES, "data.root": root, "train.stages": [stage(2, k=K)], "eval.max_pairs": 1}
    flags = [f"--config.{key}={value}" for key, value in changes.items()]
    script = "import sys; from syncdiff_jax.cli.run import main; assert not main(); print(*sys.modules)"
    words = ["train", f"--config={ROOT}/configs/faust.py", f"--workdir={tmp_path}/run", *flags]
    output = finish(start([sys.executable, "-c", script, *words]))
    assert "method: the paper's" in output and "syncdiff_jax.core.losses" in output
    assert not re.findall(r"syncdiff_jax\.(?:scans|extensions)\S*", output)


def test_match_needs_no_data_set_no_config_and_no_jax(tmp_path):
    script = f"""
import sys
from syncdiff_jax import make_figure, match
match(make_figure(0, 700).mesh, make_figure(1, 700).mesh).save({str(tmp_path)!r})
print(sorted({{"jax", "ml_collections", "syncdiff_jax.training"}} & set(sys.modules)))
"""
    assert finish(start([sys.executable, "-c", script])) == "[]\n"


def test_the_event_writer_leaves_an_installed_torch_alone_and_importable(tmp_path):
    (tmp_path / "torch.py").write_text("print('torch')\nTensor = object\n")
    script = "from syncdiff_jax.runtime import *; import_event_writer_alone(); print('writer'); import torch"
    assert finish(start([sys.executable, "-c", script], PYTHONPATH=tmp_path)) == "writer\ntorch\n"


def test_the_manual_lists_the_public_api():
    named = set(re.findall(r"`(\w+)", (ROOT / "docs" / "api.md").read_text()))
    assert not set(syncdiff_jax.__all__) - named


def test_version_1_weights_give_the_features_that_they_gave():
    weights, expected = syncdiff_jax.load_weights(FIXTURES), np.load(FIXTURES / "expected.npz")
    shape = syncdiff_jax.prepare_shape((expected["vertices"], expected["faces"]), k=20)
    features = jax.jit(weights.architecture.network().apply)({"params": weights.params}, shape)
    assert_trees_close(features[::10], expected["features"], 1e-3)


def test_only_a_version_1_run_on_repaired_meshes_resumes_with_another_fingerprint(tmp_path, caplog):
    run = shutil.copytree(FIXTURES, tmp_path / "run")
    old = read_checkpoint(run / "checkpoints" / "step_00000002")
    save_checkpoint(tmp_path / "new" / "checkpoints", old)
    assert resume(run, old.config, {}, "other", lambda: True).step == 2
    assert "cannot be checked" in caplog.text
    for workdir, are_repaired in ((run, lambda: False), (tmp_path / "new", lambda: True)):
        with pytest.raises(syncdiff_jax.InputError, match="other training meshes"):
            resume(workdir, old.config, {}, "other", are_repaired)


def test_a_version_1_checkpoint_and_config_open_whole(tmp_path):
    run = shutil.copytree(FIXTURES, tmp_path / "run")
    checkpoint, config = (
        read_checkpoint(run / "checkpoints" / "step_00000002"),
        syncdiff_jax.load_config(run / "config.json"),
    )
    assert checkpoint.step == checkpoint.state.opt_state["state/0/count"] == config.train.steps == 2
    assert_trees_close(checkpoint.state.params, syncdiff_jax.load_weights(run).params, 0)
    assert config.model.width == checkpoint.architecture.width == 4


@pytest.mark.parametrize("name", ["metrics.json", "match.npz"])
def test_results_keep_every_key_of_version_1(name, small_figures, tmp_path):
    if name == "metrics.json":
        config = syncdiff_jax.load_config(FIXTURES / "config.json", {"data.root": small_figures})
        then, now = (
            json.loads((FIXTURES / name).read_text()),
            syncdiff_jax.evaluate(config, FIXTURES, tmp_path),
        )
    else:
        mesh = syncdiff_jax.make_figure(0, 1400).mesh
        syncdiff_jax.match(mesh, mesh).save(tmp_path)
        then, now = np.load(FIXTURES / name), np.load(tmp_path / name)
    assert then["format_version"] == 1
    assert set(then) <= set(now)
