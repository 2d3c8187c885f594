import errno

import numpy as np
import pytest
import scipy.io
import trimesh

from syncdiff_jax import InputError, load_mesh, save_mesh
from syncdiff_jax.matching import result
from syncdiff_jax.matching.correspondence import load_correspondence
from tests.matching.made import figure, made_match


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

    monkeypatch.setattr(result, "save_viewer", full)
    with pytest.raises(OSError, match="No space"):
        found.save(tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_an_output_never_replaces_an_input(tmp_path):
    save_mesh(path := tmp_path / "source_coloured.ply", figure(700))
    with pytest.raises(InputError, match="is an input"):
        made_match(paths=(path, None)).save(tmp_path)
