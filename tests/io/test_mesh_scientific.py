"""VTK's, GIFTI and FreeSurfer files, as VTK and NiBabel write them."""

import re

import numpy as np
import pytest
from nibabel.freesurfer import write_geometry, write_morph_data
from nibabel.gifti import GiftiDataArray, GiftiImage

from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.load import load_mesh, load_mesh_file
from tests.io.writers import BY_VTK, CORNERS, TRIANGLES, gifti, legacy_vtk, volume, vtp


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
