import errno
import json
import re
from dataclasses import replace

import numpy as np
import pytest
import scipy.io
import trimesh
from PIL import Image

from syncdiff_jax import InputError, Mesh, load_mesh, save_mesh
from syncdiff_jax.geometry.load import load_mesh_file
from syncdiff_jax.scans.results import previews
from syncdiff_jax.scans.results.correspondence import load_correspondence
from syncdiff_jax.scans.results.outputs import PICTURES
from syncdiff_jax.scans.results.pipeline import naming_pieces
from tests.scans.results.made import figure, made_match, with_a_crumb


@pytest.fixture(scope="module")
def found():
    return made_match()


@pytest.fixture(scope="module")
def saved(found, tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    found.save(folder, mat=True)
    return folder


def test_the_stored_maps_are_the_matchs(found, saved):
    stored, matlab = np.load(saved / "match.npz"), scipy.io.loadmat(saved / "match.mat")
    np.testing.assert_array_equal(np.loadtxt(saved / "map.txt", int), found.source_to_target)
    np.testing.assert_array_equal(stored["target_to_source"], found.target_to_source)
    np.testing.assert_array_equal(matlab["source_to_target"][:, 0], found.source_to_target + 1)
    np.testing.assert_array_equal(matlab["on_source_faces"][:, 0], found.on_source.faces + 1)
    np.testing.assert_array_equal(np.loadtxt(saved / "transform.txt"), found.transform)
    assert [stored[key] for key in ("format_version", "quality", "method", "mirrored")] == [2, 0.9, "made", 0]
    loaded = load_correspondence(saved)
    np.testing.assert_array_equal(loaded.source.mesh.vertices, figure(700).vertices)
    np.testing.assert_array_equal(loaded.source.landings.weights, found.on_target.weights)
    np.testing.assert_array_equal(loaded.target.mesh.faces[found.on_target.faces], found.on_target.corners)


@pytest.mark.parametrize("mirrored", [False, True])
def test_the_registered_mesh_has_the_sources_triangles_right_side_out(mirrored, tmp_path):
    found = made_match(mirrored=mirrored)
    found.save(tmp_path, pictures=False)
    registered = load_mesh(tmp_path / "registered.ply")
    np.testing.assert_array_equal(registered.vertices, found.registered)
    np.testing.assert_array_equal(registered.faces[:, :: -1 if mirrored else 1], figure(700).faces)
    assert trimesh.Trimesh(registered.vertices, registered.faces).volume > 0
    assert not (tmp_path / "viewer.html").exists()


def test_a_failed_save_leaves_earlier_outputs_whole(found, tmp_path, monkeypatch):
    (tmp_path / "map.txt").write_text("earlier")

    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(previews, "save_viewer", full)
    with pytest.raises(OSError, match="No space"):
        found.save(tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_an_output_never_replaces_an_input(tmp_path):
    save_mesh(path := tmp_path / "source_coloured.ply", figure(700))
    with pytest.raises(InputError, match="is an input"):
        made_match(paths=(path, None)).save(tmp_path)


def test_an_objs_own_texture_is_never_replaced(tmp_path):
    save_mesh(path := tmp_path / "scan.obj", figure(700))
    (tmp_path / "texture.png").write_text("the scanner's")
    with pytest.raises(InputError, match=r"texture\.png: was not written by"):
        made_match(paths=(path, None)).save(tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["scan.obj", "texture.png"]


def test_colours_and_textures_are_finer_than_the_vertex_map(found, saved):
    for name, tolerance in (("coloured.ply", 5), ("textured.obj", 1e-4)):
        meshes = [trimesh.load(saved / f"{role}_{name}", process=False) for role in ("source", "target")]
        source, target = (
            1.0 * getattr(mesh.visual, "uv" if "obj" in name else "vertex_colors") for mesh in meshes
        )
        assert np.abs(source - found.on_target.blend(target)).max() <= tolerance
        assert np.abs(source - found.to_source(target)).max() > 3 * tolerance
        np.testing.assert_array_equal(meshes[0].vertices, figure(700).vertices)
        np.testing.assert_array_equal(meshes[0].faces, figure(700).faces)
    assert meshes[0].visual.material.image.size == (1024, 1024)
    assert len(Image.open(saved / "preview.png").getcolors(2**24)) > 1000


@pytest.mark.parametrize(("mirrored", "quad"), [(False, "f 1/1 2/2 3/1 4/2"), (True, "f 4/2 3/1 2/2 1/1")])
def test_a_source_obj_keeps_its_polygons_uvs_and_material(tmp_path, mirrored, quad):
    save_mesh(path := tmp_path / "scan.obj", figure(700), space="LPS")
    path.write_text(f"mtllib skin.mtl\nvt 0 0\nvt 1 0.5\n{path.read_text()}f 1/1 2/2 3/1 4/2\n")
    (tmp_path / "skin.mtl").touch()
    found = made_match(mirrored=mirrored, paths=(path, None), spaces=("LPS", "RAS"))
    found.save(tmp_path / "out", pictures=False)
    assert {"mtllib ../skin.mtl", "vt 1 0.5", quad} <= set(
        (tmp_path / "out/registered.obj").read_text().split("\n")
    )
    for name in ("registered.obj", "registered.ply"):
        registered = load_mesh_file(tmp_path / "out" / name)
        np.testing.assert_array_equal(registered.mesh.vertices, found.registered)
        assert registered.space == "RAS"


def test_nothing_of_an_earlier_run_remains(found, tmp_path):
    save_mesh(path := tmp_path / "scan.obj", figure(700))
    made_match(paths=(path, tmp_path / "bone.stl")).save(out := tmp_path / "out")
    assert {"registered.obj", "target_welded.off", *PICTURES} <= {path.name for path in out.iterdir()}
    (out / "notes.txt").touch()
    found.save(out, pictures=False)
    names = {path.name for path in out.iterdir()}
    assert names == {"map.txt", "match.npz", "registered.ply", "transform.txt", "notes.txt", ".syncdiff.json"}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("lost", [np.nan, np.inf])
def test_a_vertex_without_a_position_keeps_its_number_and_spoils_nothing(saved, tmp_path, lost):
    vertices = figure(700).vertices.copy()
    vertices[7] = lost
    made_match(Mesh(vertices, figure(700).faces)).save(tmp_path)
    registered = load_mesh(tmp_path / "registered.ply").vertices
    assert registered.shape == vertices.shape
    assert np.isfinite(registered).all()
    data = re.search(r'class="data">(.*)</script>', (tmp_path / "viewer.html").read_text())[1]
    json.loads(data, parse_constant=pytest.fail)
    with_gap, whole = (np.asarray(Image.open(folder / "preview.png"), int) for folder in (tmp_path, saved))
    assert np.abs(with_gap - whole).mean() < 1


def test_a_doubtful_map_names_the_pieces_that_only_one_mesh_has():
    whole, pieced = made_match(), made_match(with_a_crumb(figure(700), [0, 2, 0], 0.1))
    assert naming_pieces(pieced).warning is None
    assert naming_pieces(replace(whole, warning="bad")).warning == "bad"
    assert (
        "bad; source has 2 separate pieces and target has 1"
        in naming_pieces(replace(pieced, warning="bad")).warning
    )
