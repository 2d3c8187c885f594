import gzip
import json

import nibabel
import nrrd
import numpy as np
import pytest
import trimesh
from scipy.spatial.transform import Rotation

from syncdiff_jax import InputError, load_mesh
from syncdiff_jax.geometry.load import load_mesh_file
from syncdiff_jax.geometry.surface import clean_surface
from syncdiff_jax.geometry.topology import boundary_sides
from syncdiff_jax.io.frames import converted
from syncdiff_jax.io.meshes.folders import list_meshes
from syncdiff_jax.scans.study.resuming import digest_of

CENTRES, RADIUS = {1: [14, 12, 10], 7: [30, 28, 10]}, 6


def to_world(hand=1):
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = Rotation.random(rng=0).as_matrix() * [0.5 * hand, 0.6, 1], [100, -40, 7]
    return matrix


def balls(*labels):
    """Round in the world, on voxels that are not."""
    grid = np.moveaxis(np.indices((46, 42, 20)), 0, -1)
    inside = (n * (np.linalg.norm((grid - CENTRES[n]) * [0.5, 0.6, 1], axis=3) < RADIUS) for n in labels)
    return sum(inside).astype(np.uint8)


def save(path, voxels, matrix, **header):
    if ".nii" in path.name:
        nibabel.save(nibabel.Nifti1Image(voxels, matrix), path)
    else:
        axes = [*[[np.nan] * 3] * (voxels.ndim - 3), *matrix[:3, :3].T]
        place = {
            "space": "left-posterior-superior",
            "space directions": np.array(axes),
            "space origin": matrix[:3, 3],
        }
        nrrd.write(str(path), voxels, place | header)
    return path


def assert_is_ball(mesh, label, matrix):
    radii = np.linalg.norm(mesh.vertices - (matrix @ [*CENTRES[label], 1])[:3], axis=1)
    assert np.abs(radii - RADIUS).mean() < 0.2
    solid = trimesh.Trimesh(mesh.vertices, mesh.faces, process=False)
    assert solid.is_watertight
    assert solid.volume == pytest.approx(4 / 3 * np.pi * RADIUS**3, rel=0.1)


@pytest.mark.parametrize("hand", [1, -1])
@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz", "a.nrrd", "a.nhdr"])
def test_a_label_becomes_a_closed_surface_in_world_coordinates(tmp_path, name, hand):
    found = load_mesh_file(save(tmp_path / name, balls(1, 7), to_world(hand)), "7")
    assert found.space == ("RAS" if ".nii" in name else "LPS")
    assert_is_ball(found.mesh, 7, to_world(hand))


@pytest.mark.parametrize("value", [2.0**23 + 1, 6e36])
def test_a_label_too_large_for_halves_is_found_alone(tmp_path, value):
    voxels = np.float32(value) * balls(1) + np.float32(value * 1.0000001) * (balls(7) // 7)
    label = round(float(np.float32(value)))
    assert_is_ball(load_mesh(save(tmp_path / "a.nii", voxels, to_world()), label=label), 1, to_world())


def test_slicers_segments_are_chosen_by_name_in_any_layer(tmp_path):
    header = {
        f"Segment{at}_{key}": value
        for at, name in enumerate(["Talus", "CalcanXXum"])
        for key, value in (("Name", name), ("Layer", at), ("LabelValue", 1))
    }
    path = save(tmp_path / "a.seg.nrrd", np.stack([balls(1), balls(7) // 7]), to_world(), **header)
    path.write_bytes(path.read_bytes().replace(b"XX", "é".encode(), 1))
    assert_is_ball(load_mesh(path, label="calcanéum"), 7, to_world())
    assert len(load_mesh(path, label="all").faces) > 1.8 * len(load_mesh(path, label="Talus").faces)
    for label, fault in ((None, "several labels"), (1, "no single label 1"), (2, "no single label 2")):
        with pytest.raises(InputError, match=rf"a.seg.nrrd: has {fault}: .*1 \(Talus\)"):
            load_mesh(path, label=label)


@pytest.mark.parametrize("name", ["a.nii.gz", "a.nrrd"])
def test_a_faulty_volume_is_named(tmp_path, name):
    whole = save(path := tmp_path / name, balls(1), to_world()).read_bytes()
    for size in (10, len(whole) // 2, len(whole) - 40):
        path.write_bytes(whole[:size])
        with pytest.raises(InputError, match=f"{name}: is (cut short|damaged)"):
            load_mesh(path)
    with pytest.raises(InputError, match="is an empty segmentation"):
        load_mesh(save(path, 0 * balls(1), to_world()))


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_voxels_too_large_for_numbers_are_refused_without_a_warning(tmp_path):
    with pytest.raises(InputError, match="NaN or infinite"):
        load_mesh(save(tmp_path / "a.nrrd", balls(1), np.diag([1e308, 1, 1, 1])))


def test_a_folder_takes_segmentations_and_names_all_else(tmp_path):
    for name in ("a.nii.gz", "b.seg.nrrd", "c.nrrd"):
        save(tmp_path / name, balls(1).astype(np.float32), to_world())
    save(tmp_path / "b.nrrd", np.arange(1000, dtype=np.int16).reshape(10, 10, 10), to_world())
    for name in ("c.ply", "d.mha", "notes.docx"):
        (tmp_path / name).touch()
    found = list_meshes(tmp_path)
    assert [path.name for path in found.meshes.values()] == ["a.nii.gz", "b.seg.nrrd", "c.ply"]
    assert list(found.meshes) == ["a", "b", "c"]
    assert [path.name for path in (*found.left_out, *found.others)] == [
        "b.nrrd",
        "c.nrrd",
        "d.mha",
        "notes.docx",
    ]


def test_a_change_of_label_or_of_a_file_beside_the_mesh_shows(tmp_path):
    path = save(tmp_path / "a.nii", balls(1, 7), to_world())
    assert digest_of(path, 1) != digest_of(path, 7)
    files = trimesh.exchange.gltf.export_gltf(trimesh.creation.box())
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    before, last = digest_of(tmp_path / "model.gltf"), json.loads(files["model.gltf"])["buffers"][-1]["uri"]
    (tmp_path / last).write_bytes((2 * np.frombuffer(files[last], np.float32)).tobytes())
    assert digest_of(tmp_path / "model.gltf") != before


def random_header(rng, path):
    """Writes one voxel, at (3, 1, 2). Returns the unit that SimpleITK leaves to its caller."""
    voxels, spacing = np.zeros((5, 6, 7), np.uint8), rng.uniform(0.3, 3, 3)
    voxels[3, 1, 2] = 1

    def form(shear=0.0):
        matrix, skew = np.eye(4), np.eye(3) + shear * np.eye(3, k=1)
        matrix[:3, :3] = Rotation.random(rng=rng).as_matrix() @ skew * spacing * rng.choice([-1, 1], 3)
        matrix[:3, 3] = rng.normal(0, 100, 3)
        return matrix

    if path.suffix == ".nrrd":
        unit, length = [("mm", 1), ("um", 1e-3), ("microns", 1e-3), ("cm", 10), ("m", 1e3)][rng.integers(5)]
        space = rng.choice(["RAS", "left-anterior-superior", "left-posterior-superior", "scanner-xyz"])
        if rng.random() < 0.2:
            nrrd.write(str(path), voxels, {"spacings": spacing, "axis mins": rng.normal(0, 100, 3)})
            return 1
        save(path, voxels, form(), space=str(space), **{"space units": [unit] * 3})
        return length
    image, qform, codes = nibabel.Nifti1Image(voxels, None), form(), rng.integers(5, size=2).tolist()
    sforms = [qform, form(), form() @ np.diag([2, 1, 1, 1]), form(shear=0.2 * bool(codes[0]))]
    image.header.set_qform(qform, codes[0])
    image.header.set_sform(sforms[rng.integers(4)], codes[1])
    image.header.set_xyzt_units(str(rng.choice(["unknown", "mm", "micron", "meter"])), "sec")
    nibabel.save(image, path)
    return 1


@pytest.mark.parametrize("name", ["a.nii", "a.nrrd"])
def test_surfaces_lie_where_simpleitk_puts_the_voxels(tmp_path, name):
    itk, rng = pytest.importorskip("SimpleITK"), np.random.default_rng(0)
    for _ in range(150):
        unit = random_header(rng, tmp_path / name)
        image, found = itk.ReadImage(tmp_path / name), load_mesh_file(tmp_path / name)
        centre = converted(found.mesh.vertices, found.space or "LPS", "LPS").mean(axis=0)
        index = image.TransformPhysicalPointToContinuousIndex((centre / unit).tolist())
        assert index == pytest.approx((3, 1, 2), abs=1e-3)


def test_forms_that_differ_are_named(tmp_path, caplog):
    image = nibabel.Nifti1Image(balls(1), to_world())
    for shift, is_named in ((0, False), (6, True)):
        image.set_qform(placed := to_world() + shift * np.eye(4, k=3), 1)
        nibabel.save(image, tmp_path / "a.nii")
        assert_is_ball(load_mesh(tmp_path / "a.nii"), 1, placed)
        assert ("a.nii: its qform and sform differ" in caplog.text) == is_named


def test_labels_may_be_rescaled_many_and_named_in_the_header(tmp_path):
    image = nibabel.Nifti1Image(balls(1, 7) * 1.0, to_world(), dtype=np.uint8)
    table = b'<LabelTable><Label Key="7" Red="1"><![CDATA[femur_left]]></Label></LabelTable>'
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension(0, table))
    nibabel.save(image, tmp_path / "a.nii")
    assert 1 not in nibabel.load(tmp_path / "a.nii").get_fdata().round(3)
    for label, ball in ((1, 1), ("Femur_left", 7)):
        assert_is_ball(load_mesh(tmp_path / "a.nii", label=label), ball, to_world())
    atlas = np.kron(100 + np.arange(966).reshape(23, 21, 2), np.ones((2, 2, 10), int)).astype(np.int16)
    path = save(tmp_path / "b.nii", np.where(balls(1), 1, atlas), to_world())
    assert_is_ball(load_mesh(path, label=1), 1, to_world())
    for image in (np.random.default_rng(0).integers(255, size=atlas.shape).astype(np.uint8), atlas / 1100):
        with pytest.raises(InputError, match="holds intensities"):
            load_mesh(save(tmp_path / "c.nii", image, to_world()), label=1)


def test_the_list_axis_may_come_last(tmp_path):
    header = {"kinds": ["domain"] * 3 + ["list"], "Segment0_Name": "a", "Segment1_Name": "b"}
    header["space directions"] = np.r_[to_world()[:3, :3].T, np.full((1, 3), np.nan)]
    path = save(tmp_path / "a.seg.nrrd", np.stack([balls(1), balls(7) // 7], axis=3), to_world(), **header)
    assert_is_ball(load_mesh(path, label="b"), 7, to_world())


@pytest.mark.parametrize(("start", "is_cut"), [(0, False), (8, True)])
def test_a_label_that_leaves_its_volume_is_matched_as_an_open_surface(tmp_path, start, is_cut):
    ball = np.linalg.norm(np.moveaxis(np.indices((24, 24, 24)), 0, -1) - 11.5, axis=3) < 12
    mesh = load_mesh(save(tmp_path / "a.nrrd", ball[:, start:].astype(np.uint8), np.eye(4)))
    assert trimesh.Trimesh(mesh.vertices, mesh.faces, process=False).is_watertight
    surface = clean_surface(mesh, "a")
    boundary = surface.mesh.vertices[boundary_sides(surface.mesh.faces)[:, 0]]
    assert (len(boundary) > 50, "left open" in surface.summary) == (is_cut, is_cut)
    np.testing.assert_allclose(boundary[:, 1], 0, atol=1e-6)
    np.testing.assert_allclose(np.linalg.norm(boundary - [11.5, 3.5, 11.5], axis=1), 12, atol=0.5)


def nifti(*shape):
    header = nibabel.Nifti1Header()
    header.set_data_shape(shape)
    header["vox_offset"] = 352
    return header.binaryblock + bytes(12)


NRRD = "NRRD0004\ntype: {}\ndimension: 3\nsizes: {}\nencoding: gzip\n\n"
BOMB = gzip.compress(bytes(2**24), 1)
CLAIMS = {
    "large.nii": (nifti(1200, 1200, 1200), "more than the limit of 2 GiB"),
    "short.nii": (nifti(700, 700, 700), "cut short"),
    "short.nii.gz": (gzip.compress(nifti(700, 700, 700)), "cut short"),
    "doubles.nrrd": (NRRD.format("double", "700 700 700").encode() + BOMB, "more than the limit of 2 GiB"),
    "understated.nrrd": (NRRD.format("uchar", "2 2 2").encode() + BOMB, "more than it claims"),
}


@pytest.mark.parametrize("name", CLAIMS)
def test_a_volumes_claims_take_no_memory(memory_to_refuse, name):
    assert memory_to_refuse(name, *CLAIMS[name]) < 2**23


def test_a_surface_past_the_limit_is_not_made(tmp_path):
    checkers = (np.indices((130, 130, 130), np.uint8).sum(axis=0, dtype=np.uint8) % 2).astype(np.uint8)
    with pytest.raises(InputError, match="more than the limit of 6,000,000"):
        load_mesh(save(tmp_path / "a.nii", checkers, np.eye(4)))


def test_a_volume_too_large_for_the_memory_stops_only_itself(tmp_path, monkeypatch):
    def fail(*_):
        raise MemoryError

    path = save(tmp_path / "a.nii", balls(1), to_world())
    monkeypatch.setattr(nibabel, "load", fail)
    assert list_meshes(tmp_path).meshes == {"a": path}
    with pytest.raises(InputError, match=r"a\.nii: is too large for the memory"):
        load_mesh(path)
