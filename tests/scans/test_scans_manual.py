"""The manual's pages on scans: their flags, their figures and their code."""

import csv
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from syncdiff_jax.cli import main
from tests.support import ROOT, finish, start


def page(name):
    return (ROOT / "docs" / name).read_text("utf-8")


def run_blocks(name):
    names = {}
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    for language, code in re.findall(r"```(python|bash)\n(.*?)```", page(name), re.S):
        if language == "python":
            exec(code, names)
        else:
            done = subprocess.run(
                ["bash", "-ec", code],
                env=os.environ | {"PATH": path},
                check=True,
                stdout=subprocess.PIPE,
                text=True,
            )
            yield done.stdout


@pytest.mark.parametrize(
    ("command", "name", "table"),
    [
        ("match", "matching.md", 0),
        ("transfer", "matching.md", 1),
        ("register", "study.md", 0),
        ("project", "study.md", 1),
    ],
)
def test_each_flag_is_explained_once(command, name, table, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    flags = set(re.findall(r"--[a-z-]+", capsys.readouterr().out.partition("\n\n")[0]))
    rows = page(name).split("| Flag | Meaning |\n")[table + 1].partition("\n\n")[0]
    explained = re.findall(r"`(--[a-z-]+)`", " ".join(row.split("|")[1] for row in rows.splitlines()))
    assert sorted(explained) == sorted(flags)


def test_the_figures_are_those_of_the_records():
    tables = finish(start([sys.executable, ROOT / "benchmarks" / "scans.py"])).strip().split("\n\n")
    assert len(tables) == 6
    assert [table for table in tables if table not in page("matching.md") + page("study.md")] == []


@pytest.mark.thorough
def test_the_code_of_matching_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    list(run_blocks("matching.md"))
    assert (tmp_path / "runs" / "example" / "map.txt").exists()


@pytest.mark.thorough
def test_the_tutorial_runs_and_ends_as_it_says(tmp_path, monkeypatch):
    def rows(name):
        return list(csv.DictReader((tmp_path / "study" / name).read_text().splitlines()))

    monkeypatch.chdir(tmp_path)
    first, *_ = run_blocks("tutorial-study.md")
    assert first.endswith("exit status 3\n") and (tmp_path / "pca.png").exists()
    assert [row["name"] for row in rows("quality.csv") if row["mirrored"] == "True"] == ["B3"]
    scores = np.array([float(row["PC1"]) for row in rows("scores.csv")])
    assert np.sign(scores * scores[0]).tolist() == [1, 1, 1, -1, -1, -1]
    assert np.nanmax([float(row["mean_error"].replace("NA", "nan")) for row in rows("validation.csv")]) < 8
