import json
import logging
import sys

import numpy as np
import pytest
import trimesh

from syncdiff_jax import load_config, load_mesh, save_mesh, save_weights
from syncdiff_jax.cli import ablations, main
from syncdiff_jax.data.figures import make_figure
from syncdiff_jax.encoder.weights import random_weights
from syncdiff_jax.training.config.resolve import check_config
from tests.generated_layouts import write_layout
from tests.support import ROOT, TINY, K, finish, start, tiny_changes


@pytest.fixture(autouse=True)
def in_a_folder_with_meshes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # The command sets up the package's logger for good.
    for name in ("handlers", "propagate", "level"):
        monkeypatch.setattr(
            logging.getLogger("syncdiff_jax"), name, getattr(logging.getLogger("syncdiff_jax"), name)
        )
    for seed, name in enumerate(("a.off", "b.obj")):
        save_mesh(name, make_figure(seed, 1400).mesh)


@pytest.mark.parametrize(
    "command", [[], ["match"], ["transfer"], ["register"], ["train"], ["evaluate"], ["compare"]]
)
def test_help(command, capsys):
    with pytest.raises(SystemExit) as stop:
        main([*command, "--help"])
    assert stop.value.code == 0
    assert f"usage: {' '.join(['syncdiff', *command])}" in capsys.readouterr().out


def test_help_imports_no_numerical_library():
    output = finish(start([sys.executable, "-X", "importtime", "-m", "syncdiff_jax", "--help"]))
    assert "argparse" in output and "numpy" not in output


def test_a_doubtful_map_warns_on_standard_error(capsys):
    trimesh.creation.icosphere(3).export("ball.ply")
    trimesh.creation.uv_sphere(count=(14, 14)).export("globe.ply")
    assert main(["match", "ball.ply", "globe.ply", "--out", "out"]) == 3
    printed = capsys.readouterr()
    assert printed.err.startswith("warning: ") and "warning" not in printed.out
    assert "found by " in printed.out


@pytest.mark.thorough
def test_landmarks_guide_a_match_and_go_across_it(tmp_path):
    for seed, name in enumerate("ab"):
        np.savetxt(f"{name}.txt", make_figure(seed, 1400).template_to_vertex[:400:80], "%d")
    assert main(["match", "a.off", "b.obj", "--out", "out", "--landmarks", "a.txt", "b.txt"]) == 0
    assert main(["transfer", "out", "a.txt", "--to", "target", "--out", "carried.txt"]) == 0
    assert (tmp_path / "carried.txt").read_text().split()[-5:] == (tmp_path / "b.txt").read_text().split()


@pytest.mark.thorough
def test_several_targets_get_folders_and_an_stl_its_welded_mesh(tmp_path, capsys):
    mesh = load_mesh("b.obj")
    trimesh.Trimesh(mesh.vertices, mesh.faces[:, ::-1]).export("b.stl")
    assert main(["match", "a.off", "b.obj", "b.stl", "--out", "out"]) == 0
    printed = capsys.readouterr().out
    assert "b.stl: turned the surface right side out" in printed
    assert printed.count("quality") == 2
    plain = mesh.vertices[np.loadtxt("out/1_b/map.txt", int)]
    welded = load_mesh("out/2_b/target_welded.off").vertices[np.loadtxt("out/2_b/map.txt", int)]
    assert np.mean(np.linalg.norm(plain - welded, axis=1) < 1e-5) > 0.97


@pytest.mark.parametrize(
    "content",
    [
        "",
        "OFF\n3 1 0\n0 0 0\n1 0",
        "OFF\n3 1 0\n0 0 0\n1 0 0\nnan 1 0\n3 0 1 2\n",
        "OFF\n3 1 0\n0 0 0\n1 0 0\n0 1 0\n3 0 1 7\n",
        "OFF\n999999999999 1 0\n0 0 0\n",
        "<html>not found</html>",
    ],
)
def test_a_broken_file_gets_status_2_before_anything_is_written(tmp_path, capsys, content):
    (tmp_path / "broken.off").write_text(content)
    assert main(["match", "a.off", "b.obj", "broken.off", "--out", "out"]) == 2
    assert capsys.readouterr().err.startswith("error: broken.off: ")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("match a.off gone.off --out out", "gone.off: no such file"),
        ("match a.off b.obj --out a.off/deeper", "a.off: is a file"),
        ("match a.off b.obj --out out --weights human", "humans"),
        ("train --config faust", "github.com/dongliangcao"),
        ("train --config faust --config.data.root=nowhere", "nowhere: no such folder"),
        ("evaluate --config faust --weights humans", "--config.data.root=DIR"),
        ("compare . --out out", "has no metrics.json"),
        ("train --config fuast", "The named settings are"),
        ("train --config faust --config.train.steps", "needs a value"),
        ("evaluate --config faust --weights a.off", "a.off: "),
    ],
)
def test_a_mistake_gets_status_2_and_a_message(capsys, command, message):
    assert main(command.split()) == 2
    assert message in capsys.readouterr().err


def test_the_papers_recipe_points_to_the_quick_one_on_a_cpu(capsys):
    main(["train", "--config", "faust"])
    assert "--config faust_quick" in capsys.readouterr().err


@pytest.mark.thorough
def test_the_launcher_evaluates_with_the_weights_own_architecture(tmp_path):
    save_weights("tiny.npz", random_weights(TINY, 0))
    flags = ["--config.data.root", write_layout("faust", tmp_path), f"--config.data.eigenpairs={K}"]
    flags += ["--config.model.inputs=xyz", "--config.eval.max_pairs=2", "--weights=tiny.npz"]
    output = finish(
        start([sys.executable, ROOT / "launch/evaluate.py", "--config", ROOT / "configs/faust.py", *flags])
    )
    metrics = json.loads((tmp_path / "runs/faust/evaluation/metrics.json").read_text())
    assert f"{metrics['geodesic_error_x100']:.3f} over 2 pairs" in output


@pytest.mark.thorough
def test_the_ablation_launcher_changes_one_switch_a_run_and_writes_the_table(tmp_path, small_figures):
    save_weights("tiny.npz", random_weights(TINY, 0))
    changes = tiny_changes(
        small_figures, eval__adapt_steps=3, eval__max_pairs=1, eval__adapt_learning_rate=0.02
    )
    flags = [
        "--config=demo",
        "--weights=tiny.npz",
        *(f"--config.{key}={value}" for key, value in changes.items()),
    ]
    assert ablations.main([*flags, "--only", "a", "e"]) == 0
    rows = [
        line.split(" | ") for line in (tmp_path / "runs/ablations/ablations.md").read_text().splitlines()[2:]
    ]
    assert [row[0][2:5] for row in rows] == ["(a)", "(e)"]
    assert rows[0][1:3] != rows[1][1:3]
    for _, switches, _ in ablations.ABLATIONS.values():
        check_config(load_config("topkids", switches))
