"""R reads our files, and we read its own. Each test skips without the packages that it names."""

import json

import numpy as np
import pytest

from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.save import save_mesh
from syncdiff_jax.io.landmarks.kinds import read_landmarks, write_landmarks, write_specimens
from syncdiff_jax.io.landmarks.model import Landmarks
from tests.in_r import run_r
from tests.io.landmark_files import POINTS
from tests.io.writers import CORNERS, TRIANGLES

pytestmark = pytest.mark.thorough

NAMES = ["nasion", "left porion", "c"]
_SPECIMENS = """
points <- matrix(c(1.5, -2, 3, NA, NA, NA, 4, 5.25, 6), 3, byrow = TRUE)
dimnames(points) <- list(c("nasion", "left porion", "c"), c("X", "Y", "Z"))
both <- array(c(points + 1, points), c(3, 3, 2), c(dimnames(points), list(c("first", "bone"))))
who <- rep(c("first", "bone"), each = 3)
stacked <- data.frame(who, point = rownames(points), rbind(points + 1, points), row.names = NULL)
"""


@pytest.mark.parametrize(
    ("name", "package", "reader"),
    [
        ("a.csv", "utils", 'read.csv("a.csv", row.names = 1)[, 1:3]'),
        ("all.csv", "utils", 'data.frame(split(read.csv("all.csv"), ~specimen)$bone[-1], row.names = 1)'),
        ("a.fcsv", "utils", 'read.csv("a.fcsv", header = FALSE, comment.char = "#", row.names = 12)[, 2:4]'),
        ("a.fcsv", "geomorph", 'readland.fcsv("a.fcsv")'),
        ("all.tps", "geomorph", 'readland.tps("all.tps", specID = "ID")[, , "bone"]'),
        ("all.nts", "geomorph", 'readland.nts("all.nts")[, , "bone"]'),
        ("all.dta", "Morpho", 'read.lmdta("all.dta")$arr[, , "bone"]'),
        ("a.pts", "Morpho", 'read.pts("a.pts")'),
        ("a.fcsv", "Morpho", 'read.fcsv("a.fcsv")'),
        ("a.mrk.json", "Morpho", 'read.slicerjson("a.mrk.json")'),
    ],
)
def test_r_reads_our_names_and_missing_points(tmp_path, name, package, reader):
    landmarks = Landmarks.of(POINTS, NAMES, "LPS", ["Fixed", "Semi", "Semi"])
    if name.startswith("all"):
        write_specimens(tmp_path / name, [("first", landmarks.scaled(2)), ("bone", landmarks)])
    else:
        write_landmarks(tmp_path / name, landmarks)
    run_r(tmp_path, f'write.table({reader}, "out.txt", sep = "|", quote = FALSE, col.names = FALSE)', package)
    found = np.genfromtxt(tmp_path / "out.txt", str, delimiter="|")
    np.testing.assert_array_equal(np.strings.replace(found[:, 1:], "NA", "nan").astype(float), POINTS)
    assert found[:, 0].tolist() == NAMES or name.endswith((".tps", ".nts", ".dta"))


def test_r_finds_every_field_of_our_markups_on_every_point(tmp_path):
    write_landmarks(tmp_path / "a.mrk.json", Landmarks.of(POINTS, NAMES, "LPS", ["Fixed", "Semi", ""]))
    script = 'p <- read_json("a.mrk.json", TRUE)$markups$controlPoints[[1]]\n'
    run_r(
        tmp_path,
        script + 'write_json(list(p$label, p$description, lengths(p$orientation)), "out.json")',
        "jsonlite",
    )
    assert json.loads((tmp_path / "out.json").read_text()) == [NAMES, ["Fixed", "Semi", ""], [9, 9, 9]]


def test_geomorph_reads_our_text_ply(tmp_path):
    save_mesh(tmp_path / "a.ply", Mesh(CORNERS, TRIANGLES), ascii=True)
    run_r(tmp_path, 'write(read.ply("a.ply", FALSE, FALSE)$vb, "out.txt", 4)', "geomorph")
    np.testing.assert_allclose(np.loadtxt(tmp_path / "out.txt")[:, :3], CORNERS)


@pytest.mark.parametrize(
    ("name", "package", "writer", "is_named"),
    [
        ("a.csv", "utils", 'write.csv(points, "a.csv")', True),
        ("a.csv", "utils", 'write.csv2(points, "a.csv")', True),
        ("a.txt", "utils", 'write.table(points, "a.txt")', True),
        ("a.csv", "utils", 'write.csv(t(apply(both, 3, t)), "a.csv")', False),
        ("a.txt", "utils", 'write.table(t(apply(both, 3, t)), "a.txt")', False),
        ("a.csv", "utils", 'write.csv(stacked, "a.csv")', True),
        ("a.csv", "geomorph", 'write.csv(two.d.array(both), "a.csv")', True),
        ("a.tps", "geomorph", 'writeland.tps(both, "a.tps")', False),
        ("a.fcsv", "Morpho", 'write.fcsv(points, "a.fcsv")', True),
        ("a.mrk.json", "Morpho", 'write.slicerjson(points, "a.mrk.json", labels = rownames(points))', True),
        ("a.pts", "Morpho", 'write.pts(points, "a.pts")', False),
        ("a.txt", "Morpho", 'r2morphologika(both, "a.txt")', False),
        ("a.txt", "Morpho", 'r2morphoj(both, "a.txt")', False),
    ],
)
def test_we_read_what_r_writes(tmp_path, name, package, writer, is_named):
    run_r(tmp_path, _SPECIMENS + writer, package)
    found = read_landmarks(tmp_path / name, name="bone.ply")
    np.testing.assert_array_equal(found.positions, POINTS)
    assert list(found.labels) == NAMES or not is_named
