"""Every parser gives back what was written, and answers damage with a sound result or an InputError."""

import io
import os
import shutil
import struct
from pathlib import Path

import numpy as np
import pytest
import trimesh
from hypothesis import given, settings
from hypothesis import strategies as st
from nibabel.freesurfer import write_geometry
from scipy.io import savemat

from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.load import load_mesh
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.save import save_mesh
from syncdiff_jax.io.lists import read_indices, read_names
from tests.io.writers import BY_VTK, Gltf, gifti, legacy_vtk, vtp

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
SEEDED = settings(
    derandomize=True, database=None, deadline=None, max_examples=int(os.environ.get("SYNCDIFF_EXAMPLES", 25))
)
SNIPPETS = [b"", b"\n", b" ", b"-1", b"nan", b"1e999", b"99999999999", b",", b"/", b"\\", b"\xff\xff\xff\x7f"]
EDITS = st.lists(
    st.tuples(st.integers(0, 9999), st.integers(0, 4), st.sampled_from(SNIPPETS) | st.binary(max_size=4)),
    min_size=1,
    max_size=6,
)


@st.composite
def meshes(draw):
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    count, scale = draw(st.integers(3, 9)), draw(st.sampled_from([1e-6, 1, 1e6]))
    vertices = (random.normal(size=(count, 3)) * scale).astype(np.float32).astype(float)
    return Mesh(vertices, np.array([random.permutation(count)[:3] for _ in range(draw(st.integers(1, 6)))]))


def table(template, rows):
    return "".join(template.format(*row) + "\n" for row in rows.tolist()).encode()


def ply(mesh, encoding):
    header = (
        f"ply\nformat {encoding} 1.0\nelement vertex {len(mesh.vertices)}\n"
        "property float x\nproperty float y\nproperty float z\n"
        f"element face {len(mesh.faces)}\nproperty list uchar int vertex_indices\n"
        "property list uchar uchar tags\nend_header\n"
    ).encode()
    if encoding == "ascii":
        return header + table("{} {} {}", mesh.vertices) + table("3 {} {} {} 0", mesh.faces)
    faces = (struct.pack(">B3iB", 3, *face, i) + bytes(i) for i, face in enumerate(mesh.faces))
    return header + mesh.vertices.astype(">f4").tobytes() + b"".join(faces)


def binary_off(mesh):
    counts = struct.pack(">3i", len(mesh.vertices), len(mesh.faces), 0)
    faces = b"".join(struct.pack(">5i", 3, *face, 0) for face in mesh.faces)
    return b"OFF BINARY\n" + counts + mesh.vertices.astype(">f4").tobytes() + faces


def mat(mesh, compressed):
    stream = io.BytesIO()
    savemat(stream, {"shape": {"VERT": mesh.vertices, "TRIV": mesh.faces + 1}}, do_compression=compressed)
    return stream.getvalue()


def exported(kind):
    def export(mesh):
        content = trimesh.Trimesh(mesh.vertices, mesh.faces, process=False).export(file_type=kind)
        return content.encode() if isinstance(content, str) else content

    return export


def of_arrays(write, **options):
    return lambda mesh: write(mesh.vertices, mesh.faces, **options)


SAVERS = {
    **dict.fromkeys(["saved.off", "saved.obj", "saved.ply"], save_mesh),
    "lh.pial": lambda path, mesh: write_geometry(path, mesh.vertices, mesh.faces, "a fixed stamp"),
    "cloud.npy": lambda path, mesh: np.save(path, mesh.vertices),
}
WRITERS = {
    "binary.off": binary_off,
    "text.ply": lambda mesh: ply(mesh, "ascii"),
    "ragged.ply": lambda mesh: ply(mesh, "binary_big_endian"),
    "binary.stl": exported("stl"),
    "text.stl": exported("stl_ascii"),
    "scene.glb": exported("glb"),
    "plain.mat": lambda mesh: mat(mesh, False),
    "compressed.mat": lambda mesh: mat(mesh, True),
    "pair.tri": lambda mesh: table("{} {} {}", mesh.faces + 1),
    "cloud.xyz": lambda mesh: table("{} {} {}", mesh.vertices),
    "cloud.csv": lambda mesh: b"z;x;y\n" + table("{2};{0};{1}", mesh.vertices),
    "scene.gltf": lambda mesh: Gltf(mesh.vertices, mesh.faces).encode(),
    "text_4.vtk": of_arrays(legacy_vtk, binary=False, version=4.2),
    "text_5.vtk": of_arrays(legacy_vtk, binary=False, version=5.1),
    "binary_4.vtk": of_arrays(legacy_vtk, binary=True, version=4.2),
    "binary_5.vtk": of_arrays(legacy_vtk, binary=True, version=5.1),
    "text.vtp": of_arrays(vtp, binary=False),
    "compressed.vtp": of_arrays(vtp),
    "surface.gii": of_arrays(gifti),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("properties")


def after_damage(read, path, edits):
    """What `read` makes of the file when it is edited or cut short, leaving out the refusals."""
    data = path.read_bytes()
    for place, length, snippet in edits:
        at = place % len(data)
        for damaged in (data[:at], data[:at] + snippet + data[at + length :]):
            path.write_bytes(damaged)
            try:
                yield read(path)
            except InputError as error:
                assert path.name in str(error)


@pytest.mark.parametrize("name", SAVERS | WRITERS)
@SEEDED
@given(mesh=meshes(), edits=EDITS)
def test_meshes(folder, name, mesh, edits):
    path = folder / name
    if name in WRITERS:
        path.write_bytes(WRITERS[name](mesh))
    else:
        SAVERS[name](path, mesh)
    (folder / "pair.vert").write_bytes(table("{} {} {}", mesh.vertices))
    loaded = load_mesh(path)
    if path.suffix != ".stl":
        np.testing.assert_array_equal(loaded.vertices, mesh.vertices)
    if path.stem != "cloud":
        np.testing.assert_array_equal(loaded.vertices[loaded.faces], mesh.vertices[mesh.faces])
    assert_sound_after_damage(path, edits)


@SEEDED
@given(st.sampled_from(sorted(BY_VTK.glob("*.vt?"))), EDITS)
def test_files_by_vtk(folder, source, edits):
    assert_sound_after_damage(Path(shutil.copy(source, folder)), edits)


def assert_sound_after_damage(path, edits):
    for damaged in after_damage(load_mesh, path, edits):
        assert np.isfinite(damaged.vertices).all(axis=1).mean() >= 0.75
        assert ((damaged.faces >= 0) & (damaged.faces < len(damaged.vertices))).all()


@SEEDED
@given(st.lists(st.integers(0, 10**7), min_size=1), st.sampled_from(["{}\n", "{:.7e}\r\n", "{} "]), EDITS)
def test_indices(folder, indices, template, edits):
    path = folder / "truth.vts"
    path.write_bytes("".join(template.format(index + 1) for index in indices).encode())
    assert read_indices(path).tolist() == indices
    assert all((damaged >= 0).all() for damaged in after_damage(read_indices, path, edits))


@SEEDED
@given(st.lists(st.text("abé猫_-.09#", min_size=1), min_size=1), st.sampled_from(["utf-8", "utf-16"]), EDITS)
def test_names(folder, names, encoding, edits):
    path = folder / "names.txt"
    path.write_bytes(" \r\n\r\n".join(names).encode(encoding))
    assert read_names(path) == names
    assert all(all(damaged) for damaged in after_damage(read_names, path, edits))
