import csv
import shutil
import signal
import sys
import tarfile
import time
from dataclasses import replace

import numpy as np
import psutil
import pytest
from scipy.spatial.transform import Rotation

from benchmarks.cutting import cut_at
from syncdiff_jax import InputError, Mesh, load_mesh, project, register, save_mesh
from syncdiff_jax.data.figures.bone import make_bone
from syncdiff_jax.extensions import pseudo_labels as alignment
from syncdiff_jax.geometry.surface_points import closest_points
from syncdiff_jax.io.landmarks import read_specimens
from syncdiff_jax.scans.study import cycles
from tests.in_r import run_r
from tests.support import ROOT, finish, prepared, start

NAMES, MARKS = ["=a", "b", "c", "d"], [0, 3, 5]


def bone(index):
    mesh = make_bone(index, left=index == 2, subdivisions=3)
    return Mesh((1 + index) * Rotation.random(rng=index).apply(mesh.vertices), mesh.faces)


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
    """A run that was killed once it had some routes, and then run again."""
    root = tmp_path_factory.mktemp("collection")
    for index, name in enumerate(NAMES):
        save_mesh(root / "in" / f"{name}.ply", bone(index))
    (root / "in" / "broken.off").write_text("OFF\n3 1 0\n0 0")
    np.savetxt(root / "marks.csv", bone(1).vertices[MARKS], delimiter=",", header="x,y,z", comments="")
    np.savetxt(root / "labels.txt", np.arange(642) % 5, "%d")
    killed = start(command(root))
    while not (early := list(root.glob("out/.work/*-route.npz"))):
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
        np.testing.assert_allclose(stacked[index], registered, atol=1e-5)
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
        assert np.abs(landmarks.positions - bone(index).vertices[MARKS]).mean() < 0.1 * (1 + index)
    mean = np.mean([make_bone(index, subdivisions=3).vertices for index in range(4)], axis=0)
    found = load_mesh(root / "out" / "mean.ply").vertices
    wanted = 2.5 * Rotation.random(rng=1).apply(mean)
    assert np.linalg.norm(found - found.mean(axis=0) - wanted + wanted.mean(axis=0), axis=1).mean() < 0.15


def test_the_manuals_lines_of_r_run_and_geomorph_finds_our_scores(root, tmp_path):
    (tmp_path / "atlas").symlink_to(root / "out")
    (tmp_path / "species.csv").write_text("name,species\n'=a,p\nb,q\nc,p\nd,q\n")
    manual = (ROOT / "docs" / "shape-model.md").read_text("utf-8").split("```r\n")[1].split("```")[0]
    check = """ours <- read.csv("atlas/scores.csv", row.names = 1)[, -1]
    write(diag(cor(gm.prcomp(gpa$coords)$x[, seq_along(ours)], ours)), "r.txt")
    stopifnot(dim(readland.tps("atlas/landmarks.tps", specID = "ID")) == c(3, 3, 4))"""
    assert "species" in run_r(tmp_path, manual + check, "geomorph")
    np.testing.assert_allclose(np.abs(np.loadtxt(tmp_path / "r.txt")), [1, 1, 1], atol=1e-3)


def test_base_r_finds_our_scores_in_our_coordinates(root):
    correlations = run_r(root, (ROOT / "tests" / "collection" / "scores.R").read_text()).split()
    np.testing.assert_allclose(np.array(correlations, float), [1, 1, 1], atol=1e-3)


def test_the_analyses_are_of_one_hand_and_have_each_size(root):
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
    np.testing.assert_array_equal(np.load(root / "out" / "model.npz")["variances"], before)
    assert read_specimens(root / "out" / "landmarks.tps")[-1][1].present.tolist() == [False, True, True]
    found = project(root / "out", path, out=tmp_path)["e"]
    assert found.missing == pytest.approx(0.3, abs=0.1)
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


def test_a_study_without_checksums_goes_on_and_keeps_its_corrections(tmp_path, monkeypatch):
    """The archive is a study with version 2 results, of three clouds of 120 points from `make_bone`."""
    with tarfile.open(ROOT / "tests/fixtures/version_2/study.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("syncdiff_jax.scans.study.processes.worker_count", lambda: 1)
    corrected, atlas = load_mesh("in/b.ply").vertices[[1, 3, 5, 20]], tmp_path / "atlas"
    np.savetxt("atlas/b/marks.csv", corrected, delimiter=",", header="x,y,z", comments="")
    (atlas / "quality.csv").write_text("with the user's remarks")
    before = {path.read_bytes() for path in atlas.glob("**/[!.]*.*") if path.parent.name != ".work"}
    for _ in range(2):
        assert register("in", out="atlas", template="in/a.ply", carry=["marks.csv"]).names == ("a", "b", "c")
        np.testing.assert_array_equal(read_specimens(atlas / "landmarks.tps")[1][1].positions, corrected)
    rows = csv.DictReader((atlas / "quality.csv").read_text().splitlines())
    assert [row["corrections"] for row in rows] == ["", "marks.csv corrected", ""]
    assert before <= {path.read_bytes() for path in atlas.glob("**/*.*") if path.is_file()}
    assert not list(atlas.glob("**/earlier-*"))


def test_the_template_is_a_central_shape():
    stretched = [Mesh(bone(0).vertices * [factor, 1, 1], bone(0).faces) for factor in (0.5, 2, 1)]
    assert cycles.most_central(np.array([cycles.signature(prepared(mesh)) for mesh in stretched])) == 2


def test_helpers_overrule_a_wrong_direct_map_and_one_alone_casts_doubt():
    template, shape, *others = (prepared(bone(index), 100) for index in range(4))
    neighbours = [cycles.Neighbour("other", each, cycles.direct_match(template, each, True)) for each in others]
    right = cycles.direct_match(template, shape, True)
    wrong = replace(right, images=right.images[::-1], places=right.places[::-1])
    mended = cycles.agreed_match(shape, wrong, neighbours, True)
    assert (mended.method, mended.warning, mended.mirrored) == ("way of other", "", False)
    assert np.linalg.norm(mended.places - right.places, axis=1).mean() < 0.02
    assert "cycles disagree" in cycles.agreed_match(shape, wrong, neighbours[:1], True).warning
    assert cycles.agreed_match(shape, right, neighbours, True).places is right.places


def test_training_shapes_get_one_hand_and_agreeing_origins():
    shapes = alignment.with_origins([prepared(bone(index), 100) for index in range(3)])
    assert shapes[0].is_reflected == shapes[1].is_reflected != shapes[2].is_reflected
    assert np.linalg.norm(shapes[2].origins - shapes[0].origins, axis=1).mean() < 0.03


def test_a_generated_shape_takes_its_hand_and_origins_from_its_parent():
    shapes = [replace(prepared(bone(index), 100), name=str(index)) for index in range(3)]
    backwards = replace(shapes[2], origins=shapes[2].operators.vertices[::-1])
    *_, right, left, child = alignment.with_origins([*shapes, backwards])
    assert child.is_reflected == left.is_reflected != right.is_reflected
    np.testing.assert_array_equal(child.origins, left.origins[::-1])
