"""Nothing in a folder that looks like a mesh is passed over without a word."""

import numpy as np
import pytest
from nibabel.freesurfer import write_geometry, write_morph_data

from syncdiff_jax.data.layouts import load_split
from syncdiff_jax.io.meshes.folders import list_meshes
from tests.io.writers import CORNERS, TRIANGLES

ROWS = "".join(f"{i}.5,-0.25,1.0\n" for i in range(100))
LEFT_OUT = {
    "b.FBX": ("", "convert it"),
    "b.ply.gz": ("", "unpack it"),
    "b.tri": ("", "no .vert"),
    "b.bak": ("ply\nformat ascii 1.0\n", "starts like one"),
    "b.old": ("# Blender\no b\nv 1 -0.5 2\n", "starts like one"),
    "b.txt": ("x,y,z\n" + ROWS, "starts like one"),
    "b.func.gii": ("", "values on a surface"),
    "lh.white": ("", "mris_convert"),
    "a_points.csv": (ROWS, "by its name"),
    "few.csv": (ROWS[:28], "fewer than 100"),
    "ages.csv": ("name,age\na,3\n", "does not read as a point cloud"),
    "subject/surf/b.obj": ("", "subfolder"),
}


@pytest.fixture
def folder(tmp_path):
    for name in ("a.ply", "c.VTP", "a.mtl", "._a.ply"):
        (tmp_path / name).touch()
    (tmp_path / "notes.txt").write_text("Scanned at 0.5 mm\nv 2 is smoother\n")
    return tmp_path


def test_every_kind_is_listed_and_other_files_cause_no_warning(folder):
    for name in ("lh.pial", "lh.white"):
        write_geometry(folder / name, CORNERS, TRIANGLES)
    write_morph_data(folder / "lh.curv", np.ones(6))
    for name in ("d.vtk", "e.vtu", "f.surf.gii"):
        (folder / name).touch()
    found = list_meshes(folder)
    assert list(found.meshes) == ["a", "c", "d", "e", "f.surf", "lh.pial", "lh.white"]
    assert found.warnings == []


@pytest.mark.parametrize("name", LEFT_OUT)
def test_training_says_what_it_leaves_out(folder, name, monkeypatch):
    content, cause = LEFT_OUT[name]
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    (folder / name).write_text(content)
    said = []
    monkeypatch.setattr("syncdiff_jax.io.meshes.folders._log.warning", lambda _, line: said.append(line))
    assert [entry.name for entry in load_split("folder", folder, "train").entries] == ["a", "c"]
    (line,) = said
    assert line.startswith(f"{folder / name.split('/')[0]}: left out")
    assert cause in line


def test_tables_are_clouds_with_a_warning_only_beside_meshes(folder):
    (folder / "a2.csv").write_text(ROWS)
    np.save(folder / "b.npy", np.ones((100, 3)))
    found = list_meshes(folder)
    assert list(found.meshes) == ["a", "a2", "b", "c"]
    assert "a2.csv, b.npy: taken for a point cloud" in found.warnings[0]
    for name in ("a.ply", "c.VTP"):
        (folder / name).unlink()
    assert list_meshes(folder).warnings == []
