"""What is doubted is not written under a result's name until the user accepts it."""

from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from syncdiff_jax import transfer
from syncdiff_jax.cli import main
from syncdiff_jax.errors import DoubtError
from syncdiff_jax.geometry.surface_points import at_vertices
from syncdiff_jax.io.landmarks.kinds import read_landmarks
from syncdiff_jax.scans.results import pipeline
from tests.scans.results.made import figure, made_match


def names_in(folder):
    return {path.name for path in folder.glob("[!.]*")}


def red_share(path):
    return (np.asarray(Image.open(path), int)[:20] @ [1, -1, -1] > 80).mean()


@pytest.fixture
def points(tmp_path):
    np.savetxt(path := tmp_path / "points.txt", figure(700).vertices[::200])
    return path


def test_match_withholds_a_doubtful_map_and_leaves_no_earlier_one_in_its_place(tmp_path, monkeypatch, capsys):
    made_match().save(tmp_path, mat=True)
    assert red_share(tmp_path / "preview.png") == 0
    monkeypatch.setattr(pipeline, "match_each", lambda *_: [made_match(warning="it is bad", quality=0.1)])
    command = ["match", "a.ply", "b.ply", "--out", str(tmp_path), "--mat"]
    assert main(command) == 3
    printed = capsys.readouterr()
    assert "it is bad" in printed.err and "--accept" in printed.err and "wrote" not in printed.out
    assert names_in(tmp_path) == {"viewer.html", "preview.png", "match.npz"}
    assert red_share(tmp_path / "preview.png") > 0.7
    assert main([*command, "--accept"]) == 0
    assert {"map.txt", "registered.ply", "match.mat"} <= names_in(tmp_path)


def test_transfer_reads_the_verdict(tmp_path, points, capsys):
    doubtful, out = made_match(warning="it is bad, so try --fit", quality=0.1), tmp_path / "out" / "b.csv"
    doubtful.save(tmp_path / "match", pictures=False)
    command = ["transfer", str(tmp_path / "match"), str(points), "--to", "target", "--out", str(out)]
    capsys.readouterr()
    assert main(command) == 3 and not out.parent.exists()
    message = capsys.readouterr().err
    assert "quality 0.10" in message and "--accept" in message and "--fit" not in message
    assert main([*command, "--accept"]) == 0 and out.exists()
    doubtful.save(tmp_path / "match", pictures=False, accept=True)
    assert main(command) == 0


def test_a_landmark_that_does_not_come_back_withholds_the_transfer(tmp_path, points):
    found, target = made_match(), figure(900)
    far = np.linalg.norm(target.vertices - figure(700).vertices[200], axis=1).argmax(keepdims=True)
    replace(found, on_target=found.on_target.with_rows([200], at_vertices(target, far))).save(
        tmp_path, pictures=False
    )
    with pytest.raises(DoubtError, match="doubtful at the landmarks '2'"):
        transfer(tmp_path, points, to="target", out=tmp_path / "b.csv")
    transfer(tmp_path, points, to="target", out=tmp_path / "b.csv", accept=True)
    assert read_landmarks(tmp_path / "b.csv").present.all()
