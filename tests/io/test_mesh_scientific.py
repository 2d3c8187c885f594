"""VTK's, GIFTI and FreeSurfer files, as VTK and NiBabel write them."""

import re

import nibabel
import numpy as np
import pytest
from nibabel.freesurfer import write_geometry, write_morph_data
from nibabel.gifti import GiftiDataArray, GiftiImage
from scipy.spatial.transform import Rotation

from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.load import load_mesh, load_mesh_file
from syncdiff_jax.io.frames import converted
from tests.io.writers import BY_VTK, CORNERS, TRIANGLES, VOLUME, gifti, legacy_vtk, volume, vtp


def by_vtk(name):
    return (BY_VTK / name).read_bytes()


def assert_is_the_octahedron(mesh):
    assert (type(mesh.vertices), mesh.vertices.dtype) == (np.ndarray, np.float64)
    assert (mesh.vertices.tolist(), mesh.faces.tolist()) == (CORNERS.tolist(), TRIANGLES.tolist())


@pytest.mark.parametrize("path", sorted(BY_VTK.glob("octahedron*")), ids=lambda path: path.name)
def test_polygons_and_strips_with_their_colours_and_frame(path):
    file = load_mesh_file(path)
    polygons = [[0, 2, 4], [2, 1, 4], [3, 1, 5], [4, 1, 3], [4, 3, 0]]
    assert file.mesh.faces.tolist() == [*polygons, [1, 2, 5], [5, 2, 0], [5, 0, 3]]
    assert file.mesh.vertices.tolist() == CORNERS.tolist()
    assert (file.colours.ravel().tolist(), file.space) == (list(range(18)), "RAS")


@pytest.mark.parametrize("path", sorted(BY_VTK.glob("solids*")), ids=lambda path: path.name)
def test_solids_give_their_boundary_once_and_outward(path):
    mesh = load_mesh(path)
    assert (len(mesh.vertices), len(mesh.faces)) == (5 * 8, 5 * 12)
    assert (mesh.face_areas().sum(), volume(mesh)) == pytest.approx((5 * 6, 5))


def test_pieces_follow_each_other(load):
    mesh = load("two.vtp", vtp(CORNERS, TRIANGLES, pieces=2))
    assert mesh.faces.tolist() == np.r_[TRIANGLES, TRIANGLES + 6].tolist()


@pytest.mark.parametrize("name", ["octahedron_42_text.vtk", "octahedron_51_text.vtk", "octahedron_text.vtp"])
def test_text_saved_again_on_windows(load_file, name):
    file = load_file(name, by_vtk(name).decode().replace("\n", "\r\n").encode("utf-16"))
    assert (volume(file.mesh), file.space, file.colours.shape) == (pytest.approx(4 / 3), "RAS", (6, 3))


@pytest.mark.parametrize("ordering", ["C", "F"])
@pytest.mark.parametrize("encoding", ["ASCII", "B64BIN", "B64GZ"])
def test_gifti(load, encoding, ordering):
    assert_is_the_octahedron(load("lh.surf.gii", gifti(encoding=encoding, ordering=ordering)))


def test_gifti_with_its_data_beside_it(load, tmp_path):
    inline = b'Encoding="ASCII" Endian="LittleEndian" ExternalFileName=""'
    beside = b'Encoding="ExternalFileBinary" Endian="LittleEndian" ExternalFileName="a.dat"'
    content = beside.join(gifti(encoding="ASCII").rsplit(inline, 1))
    with pytest.raises(InputError, match=r"its data file 'a\.dat': no such file"):
        load("a.gii", content)
    (tmp_path / "a.dat").write_bytes(CORNERS.astype("<f4").tobytes())
    assert_is_the_octahedron(load("a.gii", content))


@pytest.mark.parametrize("name", ["lh.pial", "rh.sphere.reg", "outer_skin"])
def test_freesurfer_by_any_name(tmp_path, name):
    write_geometry(tmp_path / name, CORNERS, TRIANGLES)
    assert_is_the_octahedron(load_mesh(tmp_path / name))


def test_freesurfer_values_are_no_surface(tmp_path):
    write_morph_data(tmp_path / "lh.curv", np.ones(6))
    with pytest.raises(InputError, match=r"lh\.curv: is not a mesh file"):
        load_mesh(tmp_path / "lh.curv")


TEXT = legacy_vtk(CORNERS, TRIANGLES, binary=False, version=4.2)
REFUSED = {
    "image.vtk": (TEXT.replace(b"POLYDATA", b"STRUCTURED_POINTS"), "STRUCTURED_POINTS, not a surface"),
    "short.vtk": (TEXT[:-9], "cut short"),
    "miscounted.vtk": (TEXT.replace(b"POLYGONS 8", b"POLYGONS 7"), "do not make 7 cells"),
    "polyhedra.vtk": (
        re.sub(rb"(CELL_TYPES \d+\s+)12", rb"\g<1>42", by_vtk("solids_42_text.vtk")),
        "cells of type 42",
    ),
    "lz4.vtp": (by_vtk("octahedron_default.vtp").replace(b"ZLib", b"LZ4"), "LZ4.*save it again"),
    "short.vtp": (by_vtk("octahedron_default.vtp")[:-60], "cut short"),
    "values.gii": (GiftiImage(darrays=[GiftiDataArray(np.ones(6, "f4"), "shape")]).to_bytes(), "only values"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_is_no_surface_is_refused_with_the_cause(load, name):
    content, cause = REFUSED[name]
    with pytest.raises(InputError, match=f"{name}: .*{cause}"):
        load(name, content)


@pytest.mark.filterwarnings("error")
def test_a_signalling_nan_is_a_nan_like_any_other(tmp_path):
    points = CORNERS.astype(np.float32)
    points.view(np.uint32)[0, 0] = 0x7F800001
    np.save(tmp_path / "a.npy", points)
    assert np.isnan(load_mesh(tmp_path / "a.npy").vertices).sum() == 1


@pytest.mark.parametrize("name", ["lh.pial", "lh.surf.gii"])
def test_freesurfers_frame_follows_the_axes_of_its_volume(tmp_path, name):
    axes = Rotation.random(rng=1).as_matrix()
    image = nibabel.MGHImage(np.zeros((4, 6, 8), np.uint8), np.r_[np.c_[axes, [5, -20, 30]], [[0, 0, 0, 1]]])
    vectors = dict(zip(["xras", "yras", "zras", "cras"], [*axes.T, image.header["Pxyz_c"]], strict=True))
    if name == "lh.pial":
        nibabel.freesurfer.write_geometry(tmp_path / name, CORNERS, TRIANGLES, volume_info=VOLUME | vectors)
    else:
        notes = {
            f"VolGeom{key[0].upper()}_{axis}": str(v[at])
            for key, v in vectors.items()
            for at, axis in enumerate("RAS")
        }
        points = nibabel.gifti.GiftiDataArray(CORNERS.astype(np.float32), "pointset", meta=notes)
        nibabel.save(nibabel.GiftiImage(darrays=[points]), tmp_path / name)
    file = load_mesh_file(tmp_path / name)
    expected = nibabel.affines.apply_affine(
        image.affine @ np.linalg.inv(image.header.get_vox2ras_tkr()), CORNERS
    )
    np.testing.assert_allclose(converted(file.mesh.vertices, file.space, "RAS"), expected, atol=1e-4)
    np.testing.assert_allclose(converted(expected * [-1, -1, 1], "LPS", file.space), CORNERS, atol=1e-4)


def test_a_gifti_surface_is_in_ras(load_file):
    assert load_file("a.gii", gifti()).space == "RAS"
