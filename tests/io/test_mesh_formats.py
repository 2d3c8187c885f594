"""Each format as tools write it, and as it arrives broken."""

import base64
import io
import json
import os
import struct
from pathlib import Path

import numpy as np
import pytest
import trimesh
from scipy.io import savemat

from syncdiff_jax import prepare_shape
from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.load import as_mesh, load_mesh, load_mesh_file, obj_with_vertices
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.save import save_mesh
from syncdiff_jax.io.meshes.readers import MESH_SUFFIXES
from tests.io.writers import CORNERS

POINTS = np.array([[0, 0, 0], [1.5, 0, 0], [1.5, 1, 0], [0, 1, 0.25]])
FACES = [[0, 1, 2], [0, 2, 3]]


def rows(template):
    return "".join(template.format(*point) + "\n" for point in POINTS)


def ply_header(encoding, vertices=4, rest="element face 1\nproperty list uchar int vertex_indices\n"):
    xyz = "".join(f"property float {axis}\n" for axis in "xyz")
    return f"ply\nformat {encoding} 1.0\ncomment café\nelement vertex {vertices}\n{xyz}{rest}end_header\n"


def mat(**variables):
    stream = io.BytesIO()
    savemat(stream, variables)
    return stream.getvalue()


def gltf(nodes=({"mesh": 0},), primitives=None, uri=None, **extra):
    data = POINTS.astype("<f4").tobytes() + np.array(FACES, "<u2").tobytes()
    tree = {
        "scenes": [{"nodes": [0]}],
        "nodes": nodes,
        "meshes": [{"primitives": primitives or [{"attributes": {"POSITION": 0}, "indices": 1}]}],
        "accessors": [
            {"bufferView": 0, "componentType": 5126, "count": 4},
            {"bufferView": 0, "componentType": 5123, "count": 6, "byteOffset": 48},
            {"bufferView": 0, "componentType": 5123, "count": 3, "byteOffset": 48},
            {"bufferView": 0, "componentType": 5123, "count": 3, "byteOffset": 54},
        ],
        "bufferViews": [{"buffer": 0, "byteLength": len(data)}],
        "buffers": [
            {"uri": uri or "data:application/octet-stream;base64," + base64.b64encode(data).decode()}
        ],
    }
    return json.dumps(tree | extra)


XYZ = rows("{} {} {}")
V = rows("v {} {} {}")
LITTLE, BIG = POINTS.astype("<f4").tobytes(), POINTS.astype(">f4").tobytes()
SOUP = b"".join(bytes(12) + POINTS[face].astype("<f4").tobytes() + bytes(2) for face in FACES)
FACETS = "".join(
    "facet normal 0 0 1\nouter loop\n"
    + "".join(" vertex {} {} {}\n".format(*point) for point in POINTS[face])
    + "endloop\nendfacet\n"
    for face in FACES
)
TEXT = {
    "comments.off": f"# café\n\nOFF\n# more\n4 2 0\n{XYZ}3 0 1 2 # one\n\n3 0 2 3\n",
    "glued.off": f"  OFF4 1 0\n{XYZ}4 0 1 2 3\n",
    "no_keyword.off": f"4 1 0\n{XYZ}4 0 1 2 3",
    "colours.off": f"COFF 4 2 5\n{rows('{} {} {} 255 0 0 255')}3 0 1 2 .5 .5 .5\n3 0 2 3\n",
    "normals.OFF": f"STNOFF\n4 1 0\n{rows('{} {} {} 0 0 1 .5 .5')}4 0 1 2 3\n",
    "seams.obj": f"mtllib gone.mtl\no é\n{V}vt 0 0\nvt 1 1\nf 1/1 2/1 3/1\nusemtl b\nf 1/2/1 3//1 4/2\n",
    "relative.obj": "v 0 0 0\nv 1.5 0 0\nv 1.5 1 0\nf -3 -2 -1\no b\nv 0 1 .25\nf -4 -2 -1\n",
    "continued.OBJ": f"# C:\\\n{rows('v {} {} {} 1 0 0')}f 1 2 \\\n 3\\\n4\nl 1 2\n",
    "decimal_comma.obj": V.replace(".", ",") + "f 1 2 3 4\n",
    "quad.ply": ply_header("ascii") + XYZ + "4 0 1 2 3\n",
    "extras.ply": ply_header(
        "ascii",
        rest="element edge 1\nproperty int a\nelement face 2\nproperty uchar flag\n"
        "property list uchar uint vertex_index\nproperty list uchar float texcoord\n",
    )
    + f"{XYZ}7\n1 3 0 1 2 6 0 0 1 0 1 1\n1 3 0 2 3 0\n",
    "text.stl": f"solid café\n{FACETS}endsolid\n",
    "one_line.stl": " ".join(f"solid {FACETS} endsolid".split()),
    "plain.gltf": gltf(),
    "materials.gltf": gltf(primitives=[{"attributes": {"POSITION": 0}, "indices": i} for i in (2, 3)]),
}
BINARY = {
    "geomview.off": b"OFF BINARY\n"
    + struct.pack(">3i", 4, 1, 0)
    + BIG
    + struct.pack(">6if", 4, 0, 1, 2, 3, 1, 1),
    "little.off": b"OFF BINARY\n" + struct.pack("<3i", 4, 1, 0) + LITTLE + struct.pack("<5i", 4, 0, 1, 2, 3),
    "big.ply": ply_header("binary_big_endian").encode() + BIG + struct.pack(">B4i", 4, 0, 1, 2, 3),
    "crlf.ply": ply_header("binary_little_endian").replace("\n", "\r\n").encode("cp1252")
    + LITTLE
    + struct.pack("<B4i", 4, 0, 1, 2, 3),
    "solid.stl": b"solid but binary".ljust(80) + struct.pack("<I", 2) + SOUP,
    "uncounted.stl": bytes(84) + SOUP,
    "struct.mat": mat(shape={"VERT": POINTS, "TRIV": np.add(FACES, 1.0)}, name="cat"),
    "axes.mat": mat(
        surface={"X": POINTS[:, 0], "Y": POINTS[:, 1], "Z": POINTS[:, 2], "TRIV": np.add(FACES, 1)}
    ),
    "top.mat": mat(VERT=POINTS.T, TRIV=np.add(FACES, 1).T),
}


def assert_is_the_quad(mesh):
    assert (mesh.vertices.dtype, mesh.faces.dtype) == (np.float64, np.int64)
    assert mesh.vertices.tolist() == POINTS.tolist()
    assert mesh.faces.tolist() == FACES


@pytest.mark.parametrize("name", TEXT)
def test_text_files_in_every_encoding_and_line_end(load, name):
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"):
        for line_end in ("\n", "\r\n", "\r"):
            assert_is_the_quad(load(name, TEXT[name].replace("\n", line_end).encode(encoding)))


@pytest.mark.parametrize("name", BINARY)
def test_binary_files(load, name):
    assert_is_the_quad(load(name, BINARY[name]))


def test_vert_and_tri_from_either_file(load, tmp_path):
    with pytest.raises(InputError, match=r"cat\.VERT: its partner cat\.tri: no such file"):
        load("cat.VERT", XYZ)
    assert_is_the_quad(load("cat.TRI", "1 2 3\n1 3 4\n"))
    assert_is_the_quad(load_mesh(tmp_path / "cat.VERT"))
    assert ".vert" in MESH_SUFFIXES
    assert ".tri" not in MESH_SUFFIXES


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.xyz", rows("{} {} {} 0 0 1")),
        ("b.xyz", "x,y,z\n" + rows("{},{},{}")),
        ("c.xyz", "4\n" + XYZ),
        ("a.ply", ply_header("ascii", rest="") + XYZ),
        ("a.obj", V),
        ("a.off", "OFF\n4 0 0\n" + XYZ),
    ],
)
def test_point_clouds(load, name, content):
    cloud = load(name, content)
    assert cloud.vertices.tolist() == POINTS.tolist()
    assert cloud.faces.shape == (0, 3)


def test_triangle_strips_keep_one_winding(load):
    header = ply_header("ascii", rest="element tristrips 1\nproperty list int int vertex_indices\n")
    mesh = load("strips.ply", header + XYZ + "9 1 2 0 3 -1 1 2 0 3\n")
    assert mesh.faces.tolist() == [[1, 2, 0], [0, 2, 3]] * 2


@pytest.mark.parametrize(
    ("outline", "area"),
    [
        ([(0, 0), (2, 1), (4, 0), (2, 3)], 4),
        ([(0, 0), (3, 0), (3, 3), (2, 3), (2, 1), (1, 1), (1, 3), (0, 3)], 7),
        ([(0, 0), (1, 0), (2, 0), (2, 2), (0, 2)], 4),
    ],
)
def test_non_convex_polygons_are_covered_exactly(outline, area):
    for turn in range(len(outline)):
        for direction in (1, -1):
            polygon = np.roll(np.arange(len(outline)), turn)[::direction]
            mesh = as_mesh(([(y, 5, x) for x, y in outline], [polygon]), "polygon")
            assert (mesh.face_normals()[:, 1] * direction > 0).all()
            assert mesh.face_areas().sum() == pytest.approx(area)


def test_gltf_applies_nested_transforms_and_keeps_mirrored_faces_outward(load):
    quarter_turn = [0, 0, 0.5**0.5, 0.5**0.5]
    nodes = [
        {"translation": [0, 0, 10], "children": [1, 2]},
        {"mesh": 0, "rotation": quarter_turn},
        {"mesh": 0, "scale": [-2, 1, 1]},
    ]
    mesh = load("scene.gltf", gltf(nodes))
    expected = np.r_[POINTS[:, [1, 0, 2]] * [-1, 1, 1], POINTS * [-2, 1, 1]] + [0, 0, 10]
    np.testing.assert_allclose(mesh.vertices, expected, atol=1e-12)
    assert (mesh.face_normals()[:, 2] > 0).all()


def test_gltf_reads_a_buffer_beside_it(load, tmp_path):
    (tmp_path / "my data.bin").write_bytes(LITTLE + np.array(FACES, "<u2").tobytes())
    assert_is_the_quad(load("a.gltf", gltf(uri="my%20data.bin")))


@pytest.mark.parametrize("kind", ["glb", "ply", "obj", "off", "stl"])
def test_files_written_by_trimesh(load, kind):
    sphere = trimesh.creation.icosphere(1)
    mesh = load(f"sphere.{kind}", sphere.export(file_type=kind))
    assert len(mesh.vertices) == len(sphere.vertices)
    np.testing.assert_allclose(mesh.vertices[mesh.faces], sphere.triangles, atol=1e-6)


BROKEN = {
    "empty.obj": ("", "empty"),
    "pointer.ply": ("version https://git-lfs.github.com/spec/v1\noid sha256:0\n", "Git LFS"),
    "notes.txt": ("hello", "not a mesh file"),
    **{f"page{suffix}": ("<html>Not found</html>\n", "not a") for suffix in (".off", ".obj", ".ply", ".stl")},
    "page.mat": ("<html>Not found</html>\n", "not a MATLAB"),
    "picture.obj": (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "binary data"),
    "short.off": (f"OFF\n4 2 0\n{XYZ}3 0 1 2\n", "cut short"),
    "short_line.off": (f"OFF\n4 1 0\n{XYZ}3 0 1", "line 7.*cut short"),
    "long.off": (f"OFF\n4 1 0\n{XYZ}3 0 1 2\n3 0 2 3\n", "line 8: more follows"),
    "absurd.off": (f"OFF\n2000000000 1 0\n{XYZ}", "2,000,000,000 vertices"),
    "absurd_binary.off": (b"OFF BINARY\n" + b"\x7f" * 12 + BIG, "cut short"),
    "nan.off": ("OFF\n3 1 0\n0 0 0\n1 nan 0\n0 1 0\n3 0 1 2\n", "1 of its 3 vertices.*NaN"),
    "range.off": (f"OFF\n4 1 0\n{XYZ}3 0 1 4\n", "index 4.*out of range"),
    "zero.obj": (V + "f 0 1 2\n", "index 0.*out of range"),
    "relative.obj": (V + "f -5 1 2\n", "index -5.*out of range"),
    "short.obj": (V + "f 1 2", "line 5.*cut short"),
    "word.obj": (V + "v 1 one 1\n", "line 5: 'one' is not a number"),
    "absurd.ply": (ply_header("binary_big_endian", 10**12).encode() + BIG, "cut short"),
    "short.ply": (ply_header("ascii") + XYZ + "4 0 1", "cut short"),
    "long.ply": (ply_header("ascii") + XYZ + "3 0 1 2\n3 0 2 3\n", "more data"),
    "short.stl": (BINARY["solid.stl"][:-20], "cut short"),
    "short_text.stl": (f"solid\n{FACETS}", "cut short"),
    "short.mat": (BINARY["struct.mat"][:300], "cut short"),
    "bad_tag.mat": (BINARY["top.mat"].replace(b"VERT\x09", b"VERT\x7f"), "damaged"),
    "other.mat": (mat(weights=np.eye(3)), "holds no mesh"),
    "two.mat": (mat(**{n: {"VERT": POINTS, "TRIV": np.add(FACES, 1)} for n in "MN"}), r"several.*M, N"),
    "remote.gltf": (gltf(uri="https://mesh.invalid/a.bin"), "own folder"),
    "loop.gltf": (gltf([{"mesh": 0, "children": [0]}]), "twice"),
    "draco.gltf": (gltf(extensionsRequired=["KHR_draco_mesh_compression"]), "without compression"),
}


@pytest.mark.parametrize("name", BROKEN)
def test_broken_files_are_named_with_their_cause_without_a_large_allocation(memory_to_refuse, name):
    assert memory_to_refuse(name, *BROKEN[name]) < 10**7


def test_missing_files_folders_and_files_over_the_limit(load, tmp_path, monkeypatch):
    with pytest.raises(InputError, match=r"gone\.off: no such file"):
        load_mesh(tmp_path / "gone.off")
    with pytest.raises(InputError, match="is a folder"):
        load_mesh(tmp_path)
    with (tmp_path / "huge.off").open("wb") as stream:
        stream.truncate(2**31 + 1)  # It takes no room.
    with pytest.raises(InputError, match="larger than the limit"):
        load_mesh(tmp_path / "huge.off")


def test_as_mesh_takes_what_callers_have(tmp_path):
    shape = trimesh.Trimesh(POINTS, FACES, process=False)
    save_mesh(tmp_path / "a.off", Mesh(POINTS, np.array(FACES)))
    for source in (
        str(tmp_path / "a.off"),
        shape,
        trimesh.Scene(shape),
        Mesh(POINTS.astype(np.float32), np.array(FACES, np.int32)),
        (POINTS.tolist(), FACES),
        (POINTS, np.array([[0, 1, 2, 3]], np.uint8)),
    ):
        assert_is_the_quad(as_mesh(source, "source"))
    for cloud in (trimesh.PointCloud(POINTS), (POINTS, None), (POINTS, [])):
        assert as_mesh(cloud, "source").faces.shape == (0, 3)


@pytest.mark.parametrize(
    "source",
    [
        None,
        (POINTS.T, FACES),
        (POINTS, [[0, 1, 9]]),
        (POINTS, [[0, 1, 1.5]]),
        (POINTS * np.nan, FACES),
        ("a", "b"),
    ],
)
def test_as_mesh_names_bad_objects(source):
    with pytest.raises(InputError, match=r"^the target: "):
        as_mesh(source, "the target")


def test_saved_colours_reach_other_readers(tmp_path):
    colours = np.arange(12, dtype=np.uint8).reshape(4, 3)
    save_mesh(tmp_path / "a.ply", Mesh(POINTS, np.array(FACES)), colours)
    assert (trimesh.load(tmp_path / "a.ply", process=False).visual.vertex_colors[:, :3] == colours).all()


@pytest.mark.parametrize("name", ["a.ply", "a.obj"])
@pytest.mark.parametrize("space", [None, "LPS", "RAS"])
def test_the_frame_is_saved_and_read(tmp_path, name, space):
    save_mesh(tmp_path / name, Mesh(POINTS, np.array(FACES)), space=space)
    file = load_mesh_file(tmp_path / name)
    assert_is_the_quad(file.mesh)
    assert (file.space, file.colours) == (space, None)


def test_slicers_tag_in_an_stl(load_file):
    content = b"3D Slicer output. SPACE=RAS".ljust(80) + BINARY["solid.stl"][80:]
    assert load_file("a.stl", content).space == "RAS"


@pytest.mark.parametrize("name", ["colours.off", "continued.OBJ"])
def test_colours_come_as_bytes(load_file, name):
    assert load_file(name, TEXT[name]).colours.tolist() == [[255, 0, 0]] * 4


def test_an_obj_takes_new_positions_and_keeps_all_but_its_normals(tmp_path):
    text = "mtllib é.mtl\n{}vt 0 0\n{}g skin\nf {} 2/1 3/1 4/1\n"
    path = tmp_path / "a.obj"
    path.write_bytes(text.format(rows("v {} {} \\\n{} 1 0 0"), "vn 0 0 1\n", "1/1/1").encode("cp1252"))
    moved = "".join(f"v {x} {y} {z} 1 0 0\n" for x, y, z in POINTS + 0.1)
    assert obj_with_vertices(path, POINTS + 0.1) == text.format(moved, "", "1/1").encode("cp1252")
    with pytest.raises(InputError, match=r"a\.obj: has 4 vertices, but 3"):
        obj_with_vertices(path, POINTS[:3])


@pytest.mark.parametrize("spelling", ["nan", "-1.#IND00", "-nan(ind)", "inf"])
def test_a_lost_vertex_keeps_its_place_and_cannot_be_prepared_raw(load, spelling):
    mesh = load("a.obj", f"v 0 {spelling} 0\n{V}f 2 3 4 5\n")
    assert np.isfinite(mesh.vertices).all(axis=1).tolist() == [False, True, True, True, True]
    assert (mesh.faces - 1).tolist() == FACES
    with pytest.raises(InputError, match=r"NaN or infinite.*drop them"):
        prepare_shape(mesh, k=2)


REPORTED = {
    "default_morph.gltf": CORNERS * [1, 3, 1],
    "scale_in_bind_matrices.gltf": CORNERS,
    "posed_skin.gltf": CORNERS * np.c_[[1, 1, 1.75, 1, 1, 1]],
    "instances.gltf": np.r_[CORNERS, np.add(CORNERS, [5, 0, 0])],
    "sparse_only.gltf": CORNERS,
    "one_line.stl": CORNERS[[0, 2, 4, 1, 3, 5]],
    "id_column.xyz": CORNERS,
    "unused_nan.ply": np.r_[[[np.nan] * 3], CORNERS],
}


@pytest.mark.parametrize("name", REPORTED)
def test_reported_files(real_data, name):
    if not (real_data / "reported").is_dir():
        pytest.skip("SYNCDIFF_TEST_DATA has no folder `reported`")
    np.testing.assert_allclose(load_mesh(real_data / "reported" / name).vertices, REPORTED[name], atol=1e-6)


REAL_FILES = {
    "beetle.off": (5105, 9664),
    "br2.off": (20, 36),
    "cat0.tri": (3400, 6768),
    "cat0.vert": (3400, 6768),
    "comments.off": (8, 12),
    "elephant.ply": (19753, 39290),
    "fandisk_quads.off": (766, 1528),
    "fuze.obj": (502, 1000),
    "fuze.ply": (502, 1000),
    "icosahedron_ascii.stl": (12, 20),
    "negative_indices.obj": (8, 12),
    "shrec19_19.mat": (5056, 10104),
    "spot_control_mesh.obj": (188, 372),
    "suzanne.obj": (507, 968),
    "teapot.stl": (480, 894),
    "tref.off": (1280, 640),
    "vertcube.off": (8, 12),
    "whitespace.off": (8, 12),
}


@pytest.mark.skipif(not os.environ.get("SYNCDIFF_TEST_DATA"), reason="SYNCDIFF_TEST_DATA is not set")
@pytest.mark.parametrize("name", REAL_FILES)
def test_real_files(name):
    path = Path(os.environ["SYNCDIFF_TEST_DATA"], "mesh_files", name)
    mesh = load_mesh(path)
    assert (len(mesh.vertices), len(mesh.faces)) == REAL_FILES[name]
    if path.suffix == ".obj":
        listed = [line.split()[1:4] for line in path.read_text().splitlines() if line.startswith("v ")]
        np.testing.assert_array_equal(mesh.vertices, np.array(listed, float))
    elif path.suffix == ".off" and name != "beetle.off":
        np.testing.assert_allclose(mesh.vertices, trimesh.load(path, process=False).vertices)
