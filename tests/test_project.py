"""The project as a whole: its layers, its example, its scripts and what it has stored."""

import ast
import re
import sys
import tomllib
from graphlib import TopologicalSorter

import pytest
from packaging.requirements import Requirement

from syncdiff_jax import stage
from tests.generated_layouts import write_layout
from tests.support import ROOT, TINY_CHANGES, K, finish, start

LAYERS = """errors choices io runtime geometry core encoder data training evaluation scans extensions
experiment cli""".split()  # noqa: SIM905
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
import tomllib
from syncdiff_jax import make_figure, match
match(make_figure(0, 700).mesh, make_figure(1, 700).mesh).save({str(tmp_path)!r})
print(sorted({{"jax", "ml_collections", "syncdiff_jax.training"}} & set(sys.modules)))
"""
    assert finish(start([sys.executable, "-c", script])) == "[]\n"


def test_the_event_writer_leaves_an_installed_torch_alone_and_importable(tmp_path):
    (tmp_path / "torch.py").write_text("print('torch')\nTensor = object\n")
    script = "from syncdiff_jax.runtime import *; import_event_writer_alone(); print('writer'); import torch"
    assert finish(start([sys.executable, "-c", script], PYTHONPATH=tmp_path)) == "writer\ntorch\n"


def test_the_extras_for_a_gpu_and_for_benchmarks_bring_one_nccl():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    (torch,) = (each for each in map(Requirement, extras["bench"]) if each.name == "torch")
    # PyTorch's wheels are built for CUDA 13 from 2.11 on.
    assert torch.specifier.contains("2.11") == (extras["cuda"] == ["jax[cuda13]"])
