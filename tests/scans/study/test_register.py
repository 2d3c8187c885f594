import csv
import os
import re
import shutil
import signal
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
import pytest
import trimesh
from scipy.spatial.transform import Rotation

from benchmarks.wild_shapes.cutting import cut_at
from syncdiff_jax import InputError, Mesh, load_mesh, project, register, save_mesh
from syncdiff_jax.cli import main
from syncdiff_jax.data.figures.bone import make_bone
from syncdiff_jax.extensions.augmented_shapes import origins_of, with_origins
from syncdiff_jax.extensions.pseudo_labels import on_one_template
from syncdiff_jax.geometry.surface_points import closest_points
from syncdiff_jax.io.landmarks.kinds import read_specimens
from syncdiff_jax.scans.results.outputs import FOR_CHECKING
from syncdiff_jax.scans.study import cycles
from syncdiff_jax.scans.study.processes import worker_pool
from tests.in_r import run_r
from tests.support import ROOT, finish, prepared, start

pytestmark = pytest.mark.thorough

NAMES, MARKS = ["=a", "b", "c", "d"], [0, 3, 5]


def bone(index):
    mesh = make_bone(index, left=index == 2, subdivisions=3)
    return Mesh((1 + index) * Rotation.random(rng=index).apply(mesh.vertices), mesh.faces)


def side(index):
    return [-1 if index == 2 else 1, 1, 1]


def command(root):
    flags = ["--template", root / "in" / "b.ply", "--carry", root / "marks.csv", root / "labels.txt"]
    return [sys.executable, "-m", "syncdiff_jax", "register", root / "in", "--out", root / "out", *flags]


def is_running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    """A run that was killed once it had some matches, and then run again."""
    root = tmp_path_factory.mktemp("collection")
    for index, name in enumerate(NAMES):
        save_mesh(root / "in" / f"{name}.ply", bone(index))
    (root / "in" / "broken.off").write_text("OFF\n3 1 0\n0 0")
    np.savetxt(root / "marks.csv", bone(1).vertices[MARKS], delimiter=",", header="x,y,z", comments="")
    np.savetxt(root / "labels.txt", np.arange(642) % 5, "%d")
    killed = start(command(root))
    while not (early := list(root.glob("out/.work/*-match.npz"))):
        assert killed.poll() is None, killed.stdout.read()
        time.sleep(0.02)
    children = psutil.Process(killed.pid).children(recursive=True)
    killed.terminate()
    assert killed.wait() == -signal.SIGTERM
    deadline = time.monotonic() + 5
    while (alive := list(filter(is_running, children))) and time.monotonic() < deadline:
        time.sleep(0.05)
    (root / "survivors.txt").write_text(" ".join(str(child.pid) for child in alive))
    written = early[0].stat().st_mtime_ns
    (root / "output.txt").write_text(finish(start(command(root)), 2))
    assert early[0].stat().st_mtime_ns == written
    return root


def test_no_worker_outlives_its_parent(root):
    assert (root / "survivors.txt").read_text() == ""


def test_a_broken_file_is_listed_last_and_the_others_are_registered(root):
    assert "broken.off" in (root / "output.txt").read_text().splitlines()[-1]
    stacked = np.load(root / "out" / "registered.npy")
    for index, name in enumerate(NAMES):
        registered, wanted = load_mesh(root / "out" / name / "registered.ply").vertices, bone(index).vertices
        np.testing.assert_allclose(stacked[index], registered * side(index), atol=1e-5)
        assert np.linalg.norm(registered - wanted, axis=1).mean() < 0.08 * (1 + index)
        assert np.mean(np.loadtxt(root / "out" / name / "labels.txt") == np.arange(642) % 5) > 0.7
    assert "broken.off" in (root / "out" / "index.html").read_text()


def test_the_table_the_landmarks_and_the_mean(root):
    rows = list(csv.DictReader((root / "out" / "quality.csv").read_text().splitlines()))
    assert [(row["name"], row["mirrored"], row["warning"]) for row in rows] == [
        ("'=a", "False", ""),
        ("b", "False", ""),
        ("c", "True", ""),
        ("d", "False", ""),
    ]
    specimens = read_specimens(root / "out" / "landmarks.tps")
    assert [name for name, _ in specimens] == NAMES
    for index, (_, landmarks) in enumerate(specimens):
        # A landmark follows its lump, which does not keep quite the same vertex.
        assert np.abs(landmarks.positions - bone(index).vertices[MARKS] * side(index)).mean() < 0.1 * (
            1 + index
        )
    mean = np.mean([make_bone(index, subdivisions=3).vertices for index in range(4)], axis=0)
    found = load_mesh(root / "out" / "mean.ply").vertices
    wanted = 2.5 * Rotation.random(rng=1).apply(mean)
    assert np.linalg.norm(found - found.mean(axis=0) - wanted + wanted.mean(axis=0), axis=1).mean() < 0.15


def test_the_manuals_lines_of_r_run_and_geomorph_finds_our_scores(root, tmp_path):
    (tmp_path / "study").symlink_to(root / "out")
    (tmp_path / "species.csv").write_text("name,species\n'=a,p\nb,q\nc,p\nd,q\n")
    manual = (ROOT / "docs" / "study.md").read_text("utf-8").split("```r\n")[1].split("```")[0]
    check = """ours <- read.csv("study/scores.csv", row.names = 1)[, -1]
    write(diag(cor(gm.prcomp(gpa$coords)$x[, seq_along(ours)], ours)), "r.txt")
    stopifnot(dim(readland.tps("study/landmarks.tps", specID = "ID")) == c(3, 3, 4))"""
    assert "species" in run_r(tmp_path, manual + check, "geomorph")
    np.testing.assert_allclose(np.abs(np.loadtxt(tmp_path / "r.txt")), [1, 1, 1], atol=1e-3)


def test_base_r_finds_our_scores_in_our_coordinates(root):
    correlations = run_r(root, (ROOT / "tests" / "scans" / "study" / "scores.R").read_text()).split()
    np.testing.assert_allclose(np.array(correlations, float), [1, 1, 1], atol=1e-3)


def test_the_analyses_are_of_one_side_and_have_each_size(root):
    def column(file, name):
        return [float(row[name]) for row in csv.DictReader((root / "out" / file).read_text().splitlines())]

    for prefix in ("", "landmark_"):
        sizes = np.array(column(f"{prefix}scores.csv", "centroid_size"))
        np.testing.assert_allclose(sizes / sizes[0], [1, 2, 3, 4], rtol=0.15)
        assert sum(column(f"{prefix}variances.csv", "variance")) < (0.1 * sizes.mean()) ** 2
    model = np.load(root / "out" / "model.npz")
    np.testing.assert_allclose(model["variances"], column("variances.csv", "variance"), rtol=1e-5)
    step = (
        load_mesh(root / "out" / "mode_1_plus.ply").vertices - load_mesh(root / "out" / "mean.ply").vertices
    )
    assert np.sum(step[model["points"]] ** 2) == pytest.approx(4 * model["variances"][0], rel=1e-4)


def test_a_specimen_of_the_study_is_projected_where_the_study_has_it(root, tmp_path):
    found = project(root / "out", root / "in" / "c.ply", out=tmp_path, ascii=True)["c"]
    assert (found.mirrored, found.missing, found.warning) == (True, 0, None)
    scores = np.loadtxt(root / "out" / "scores.csv", delimiter=",", skiprows=1, usecols=(2, 3, 4))
    assert np.linalg.norm(scores - found.scores, axis=1).argmin() == 2
    assert (tmp_path / "c" / "completed.ply").read_text().startswith("ply\nformat ascii")
    assert np.abs(load_mesh(tmp_path / "c" / "completed.ply").vertices - bone(2).vertices).mean() < 0.15
    assert (
        np.abs(
            read_specimens(tmp_path / "c" / "landmarks.csv")[0][1].positions - bone(2).vertices[MARKS]
        ).mean()
        < 0.2
    )
    with pytest.raises(InputError, match=r"holds no model\.npz"):
        project(tmp_path, root / "in" / "c.ply", out=tmp_path)


def test_a_broken_specimen_is_flagged_kept_out_and_completed(root, tmp_path, monkeypatch):
    monkeypatch.setattr("syncdiff_jax.scans.study.processes.worker_count", lambda: 1)
    root, whole = shutil.copytree(root, tmp_path / "moved"), make_bone(9)
    save_mesh(path := root / "in" / "e.ply", cut_at(whole, whole.vertices[MARKS[0]], 0.67, capped=True).mesh)
    before = np.load(root / "out" / "model.npz")["variances"]
    result = register(root / "in", out=root / "out", template=root / "in" / "b.ply", carry=root / "marks.csv")
    assert list(result.warnings) == ["e"] and "broken" in result.warnings["e"]
    assert result.modelled == tuple(NAMES)
    np.testing.assert_allclose(np.load(root / "out" / "model.npz")["variances"], before, rtol=1e-5)
    assert read_specimens(root / "out" / "landmarks.tps")[-1][1].present.tolist() == [False, True, True]
    found = project(root / "out", path, out=tmp_path)["e"]
    assert found.missing == pytest.approx(0.3, abs=0.1)
    assert read_specimens(tmp_path / "e" / "landmarks.csv")[0][1].notes == ("estimated", "", "")
    assert "e,1,missing,NA" in (root / "out" / "spread.csv").read_text()
    assert np.load(root / "out" / "present.npy").all(axis=1).tolist() == [True] * 4 + [False]
    estimated = found.completed.vertices[found.estimated]
    assert (
        np.linalg.norm(closest_points(whole, estimated).blend(whole.vertices) - estimated, axis=1).mean()
        < 0.08
    )


def test_a_second_run_redoes_only_what_changed_or_was_lost(root, tmp_path):
    root = shutil.copytree(root, tmp_path / "moved")

    def rewritten():
        before = {path: path.stat().st_mtime_ns for path in root.glob("out/*/match.npz")}
        carry = [root / "marks.csv", root / "labels.txt"]
        result = register(root / "in", out=root / "out", template=root / "in" / "b.ply", carry=carry)
        assert list(result.failed) == ["broken"]
        return {path.parent.name for path, then in before.items() if path.stat().st_mtime_ns != then}

    (root / "out" / "d" / "registered.ply").unlink()
    assert rewritten() == {"d"}
    np.savetxt(root / "labels.txt", np.arange(642) % 3, "%d")
    assert rewritten() == set(NAMES)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"out": "in"}, "holds the meshes"),
        ({"out": "new", "carry": ["marks.csv"]}, "marks.csv: .*--template"),
        ({"out": "new", "template": "gone.ply"}, "gone.ply"),
        ({"out": "new", "template": "in/b.ply", "carry": ["marks.csv"] * 2}, "has this name"),
    ],
)
def test_a_mistake_is_named(root, monkeypatch, options, message):
    monkeypatch.chdir(root)
    with pytest.raises(InputError, match=message):
        register("in", **options)


def test_the_template_is_a_central_shape():
    stretched = [Mesh(bone(0).vertices * [factor, 1, 1], bone(0).faces) for factor in (0.5, 2, 1)]
    assert cycles.most_central(np.array([cycles.signature(prepared(mesh)) for mesh in stretched])) == 2


def test_neighbours_overrule_a_wrong_direct_map_and_one_alone_casts_doubt():
    template, shape, *others = (prepared(bone(index), 100) for index in range(4))
    neighbours = [
        cycles.Neighbour("other", each, cycles.direct_match(template, each, "auto")) for each in others
    ]
    right = cycles.direct_match(template, shape, "auto")
    wrong = replace(right, images=right.images[::-1], places=right.places[::-1])
    mended = cycles.agreed_match(shape, wrong, neighbours, "auto")
    assert (mended.method, mended.warning, mended.mirrored) == ("way of other", "", False)
    assert np.linalg.norm(mended.places - right.places, axis=1).mean() < 0.02
    assert "only 1 of its 2" in cycles.agreed_match(shape, wrong, neighbours[:1], "auto").warning
    assert cycles.agreed_match(shape, right, neighbours, "auto").places is right.places


def test_training_shapes_get_one_side_and_agreeing_origins():
    shapes = on_one_template([prepared(bone(index), 100) for index in range(3)])
    assert shapes[0].is_reflected == shapes[1].is_reflected != shapes[2].is_reflected
    assert np.linalg.norm(origins_of(shapes[2]) - origins_of(shapes[0]), axis=1).mean() < 0.03


def test_a_generated_shape_takes_its_side_and_origins_from_its_parent():
    shapes = [replace(prepared(bone(index), 100), name=str(index)) for index in range(3)]
    backwards = with_origins(shapes[2], shapes[2].operators.vertices[::-1])
    *_, right, left, child = on_one_template([*shapes, backwards])
    assert child.is_reflected == left.is_reflected != right.is_reflected
    np.testing.assert_array_equal(origins_of(child), origins_of(left)[::-1])


@pytest.fixture
def copy(root, tmp_path, monkeypatch):
    monkeypatch.setenv("SYNCDIFF_WORKERS", "1")
    monkeypatch.chdir(shutil.copytree(root, tmp_path / "copy"))
    Path("in/broken.off").unlink()


def stranger():
    torus = trimesh.creation.torus(2, 0.6, 32, 20)
    return Mesh(np.array(torus.vertices), np.array(torus.faces))


def test_a_stranger_is_withheld_by_register_and_by_project(copy, capsys):
    save_mesh("in/torus.ply", stranger())
    before = Path("out/landmarks.tps").read_text()
    assert main(["register", "in", "--out", "out"]) == 3
    assert Path("out/landmarks.tps").read_text() == before
    assert not re.search(r"--(landmarks|fit|partial|mirror yes)", capsys.readouterr().err)
    assert main(["project", "out", "in/torus.ply", "--out", "fits"]) == 3
    assert "--accept" in capsys.readouterr().err
    for folder in ("out", "fits"):
        assert {path.name for path in Path(folder, "torus").glob("[!.]*")} == set(FOR_CHECKING)
    assert main(["project", "out", "in/torus.ply", "--out", "fits", "--accept"]) == 0
    assert Path("fits/torus/scores.csv").exists()
    assert main(["project", "out", "in/c.ply", "--out", "out"]) == 2


def test_a_given_side_is_obeyed_and_a_wrong_one_is_doubted(copy):
    Path("out/sides.txt").write_text("b right\nc left\nd left\n")
    result = register("in", out="out")
    assert result.withheld == ("d",) and "the side that was given" in result.warnings["d"]
    assert np.load("out/c/match.npz")["mirrored"] and np.load("out/d/match.npz")["mirrored"]


def test_references_draw_a_landmark_to_where_they_have_it_and_show_the_templates_error(copy):
    """The template's first landmark is misplaced, by as much as the two references then measure."""
    off = np.argsort(np.linalg.norm(bone(1).vertices - bone(1).vertices[MARKS[0]], axis=1))[25]
    np.savetxt("marks.csv", bone(1).vertices[[off, *MARKS[1:]]], delimiter=",", header="x,y,z", comments="")

    def error():
        result = register("in", out="out")
        found = read_specimens(Path("out/d/marks.csv"))[0][1].positions
        return np.linalg.norm(found - bone(3).vertices[MARKS], axis=1)[0], result.validation

    alone, validation = error()
    assert validation is None and not Path("out/validation.csv").exists()
    for index in (0, 2):
        path = f"out/{NAMES[index]}/marks.csv"
        np.savetxt(path, bone(index).vertices[MARKS], delimiter=",", header="x,y,z", comments="")
    assert error()[0] < 0.6 * alone
    first, *others = csv.DictReader(Path("out/validation.csv").read_text().splitlines())
    assert float(first["mean_error"]) > 2 * max(float(row["mean_error"]) for row in others)
    spread = [
        float(row[3]) for row in csv.reader(Path("out/spread.csv").read_text().splitlines()) if row[0] == "d"
    ]
    assert spread[0] > 2 * max(spread[1:])


def grown(_):
    """A step after which the worker holds 400 MB more, for long enough that loky looks."""
    grown.kept = np.ones(50_000_000) if hasattr(grown, "kept") else None
    time.sleep(1.1)
    return os.getpid()


def test_a_worker_that_keeps_its_memory_is_not_taken_for_a_leak(monkeypatch):
    monkeypatch.setenv("SYNCDIFF_WORKERS", "2")
    with worker_pool() as pool:
        assert len(set(pool.map(grown, range(6)))) <= 2
