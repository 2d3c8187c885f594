import json

import nibabel
import nrrd
import numpy as np
import pytest
import trimesh
from scipy.spatial.transform import Rotation

from syncdiff_jax import InputError, load_mesh
from syncdiff_jax.geometry.load import list_meshes, load_mesh_file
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
