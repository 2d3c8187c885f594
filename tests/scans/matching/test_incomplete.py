"""Shapes that lack a part of each other, matched without any flag."""

from functools import cache

import numpy as np
import pytest
import trimesh

from benchmarks.wild_shapes.cutting import cut_at
from syncdiff_jax import Mesh, load_mesh, make_figure, match, save_mesh
from syncdiff_jax.cli import main
from syncdiff_jax.data.figures.bone import make_bone
from syncdiff_jax.geometry.caps import cap_faces
from syncdiff_jax.geometry.surface_points import closest_points
from tests.scans.matching.test_search import error_x100, moved

pytestmark = pytest.mark.thorough


def along(mesh):
    """The longest principal axis."""
    axis = np.linalg.eigh(np.cov(mesh.vertices.T))[1][:, -1]
    return axis * np.sign(axis.sum())


def far_from(cut, whole):
    """The whole shape's vertices that are clearly kept, and those that are clearly lost."""
    gaps = np.linalg.norm(whole.vertices[:, None] - whole.vertices[cut.boundary], axis=2).min(axis=1)
    is_clear, is_kept = (
        gaps > 0.06 * np.sqrt(whole.face_areas().sum()),
        np.isin(np.arange(len(gaps)), cut.kept),
    )
    return is_clear & is_kept, is_clear & ~is_kept


@cache
def onto_broken(capped, unit=1.0):
    source, target = make_bone(0), make_bone(1)
    cut = cut_at(target, along(target), 0.65, capped)
    return match(moved(source, unit), cut.mesh), cut


@pytest.mark.parametrize(("capped", "unit"), [(False, 1.0), (True, 1.0), (True, 1000.0)])
def test_what_a_broken_target_lacks_is_absent_and_keeps_its_shape(capped, unit):
    (found, cut), whole = onto_broken(capped, unit), make_bone(1)
    kept, lost = far_from(cut, whole)
    assert not found.warning and not found.mirrored
    assert (found.source_overlap[kept] > 0.5).mean() > 0.97 and (
        found.source_overlap[lost] <= 0.5
    ).mean() > 0.9
    assert error_x100(found.registered[kept], whole.vertices[kept], whole) < 3
    assert error_x100(found.registered[lost], whole.vertices[lost], whole) < 12
    assert found.shared_areas[0] == pytest.approx(0.65, abs=0.07)
    assert found.target_overlap[np.flatnonzero(kept[cut.kept])].min() > 0.5
    assert found.target_overlap[len(cut.kept) :].tolist() == [0] * capped
    assert found.source_to_target.min() >= 0


def test_two_cut_shapes_each_keep_what_the_other_lacks():
    source, target = make_bone(0), make_bone(1)
    ours, theirs = cut_at(source, -along(source), 0.85, True), cut_at(target, [0, 1, 0.3], 0.75, False)
    found = match(moved(ours.mesh, 1.0), theirs.mesh)
    kept, lost = (mask[ours.kept] for mask in far_from(theirs, target))
    overlap, registered = found.source_overlap[: len(kept)], found.registered[: len(kept)]
    assert (overlap[kept] > 0.5).mean() > 0.9 and (overlap[lost] <= 0.5).mean() > 0.8
    assert error_x100(registered[kept], target.vertices[ours.kept[kept]], target) < 3
    assert (found.target_overlap[far_from(ours, source)[1][theirs.kept]] <= 0.5).mean() > 0.8


def test_a_body_without_its_feet_is_found_in_another_pose():
    source, target = make_figure(2, 1400), make_figure(3, 1400)
    cut = cut_at(source.mesh, [0, -1, 0], 0.8, False)
    found, points = match(moved(cut.mesh, 1.0), target.mesh), np.isin(source.template_to_vertex, cut.kept)
    landed = found.registered[np.searchsorted(cut.kept, source.template_to_vertex[points])]
    assert error_x100(landed, target.mesh.vertices[target.template_to_vertex[points]], target.mesh) < 4
    assert found.shared_areas == pytest.approx((1, 0.8), abs=0.07)


def test_the_command_says_what_is_shared_and_stores_it(tmp_path, capsys):
    save_mesh(tmp_path / "whole.ply", make_bone(0))
    save_mesh(tmp_path / "broken.ply", onto_broken(False)[1].mesh)
    assert (
        main(
            [
                "match",
                str(tmp_path / "broken.ply"),
                str(tmp_path / "whole.ply"),
                "--out",
                str(tmp_path / "out"),
            ]
        )
        == 0
    )
    assert "they share 100% of the source's area and 6" in capsys.readouterr().out
    stored = np.load(tmp_path / "out" / "match.npz")
    assert stored["source_overlap"].min() > 0.5 > stored["target_overlap"].min()


def at_unit_area(mesh):
    return Mesh(
        np.array(mesh.vertices) / np.sqrt(Mesh(mesh.vertices, mesh.faces).face_areas().sum()),
        np.array(mesh.faces),
    )


def test_a_cap_is_found_whether_it_is_a_fan_on_a_ragged_boundary_or_a_meshed_plane():
    cut = cut_at(make_bone(0), along(make_bone(0)), 0.6, True)
    is_cap, ragged = (cut.mesh.faces >= len(cut.kept)).any(axis=1), cut.mesh.vertices.copy()
    ragged[: len(cut.kept)] = make_bone(0).vertices[cut.kept]
    assert cap_faces(at_unit_area(Mesh(ragged, cut.mesh.faces))).tolist() == is_cap.tolist()
    finer = Mesh(*trimesh.remesh.subdivide(cut.mesh.vertices, cut.mesh.faces))
    areas = at_unit_area(finer).face_areas()
    assert areas @ cap_faces(at_unit_area(finer)) == pytest.approx(
        at_unit_area(cut.mesh).face_areas() @ is_cap, rel=0.02
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda: make_bone(0),
        trimesh.creation.uv_sphere,
        lambda: trimesh.creation.box().subdivide().subdivide(),
    ],
)
def test_a_whole_shape_has_no_cap_at_a_pole_or_on_its_own_flat_sides(make):
    assert not cap_faces(at_unit_area(make())).any()


@pytest.mark.parametrize(
    ("source", "target", "absent"),
    [
        ("shaft_short", "shaft_long", []),
        ("bone", "one_side", [4]),
        ("upper", "lower", None),
        ("on_turntable", "bone", []),
    ],
)
def test_reported_fragments(source, target, absent, real_data):
    folder = real_data / "reported_studies"
    points = [np.loadtxt(folder / "bone_points.csv", delimiter=",", skiprows=1, usecols=(1, 2, 3))]
    points.append(np.loadtxt(folder / "right_on_other.txt"))
    given, wanted = points[::-1] if source == "on_turntable" else points
    mesh, found = (
        load_mesh(folder / f"{source}.ply"),
        match(folder / f"{source}.ply", folder / f"{target}.ply"),
    )
    spots = closest_points(mesh, given)
    has = np.linalg.norm(spots.blend(mesh.vertices) - given, axis=1) < 3
    if absent is None:
        assert "share" in found.warning and "--landmarks" in found.warning
        return
    assert np.flatnonzero(has & (spots.blend(found.source_overlap) <= 0.5)).tolist() == absent
    assert np.linalg.norm(spots.blend(found.registered) - wanted, axis=1)[has].max() < 4 and not found.warning


def test_a_piece_of_a_plain_shaft_is_doubted_since_it_can_slide():
    sphere = trimesh.creation.icosphere(4)
    x, y, z = sphere.vertices.T
    # Its section has no symmetry, and is the same all along.
    angles, radii = np.arctan2(z, y), np.minimum(3 * np.hypot(y, z), 1)
    radii *= 1 + 0.25 * np.cos(2 * angles) + 0.15 * np.sin(3 * angles + 0.4)
    rod = Mesh(np.c_[5 * x, radii * np.cos(angles), radii * np.sin(angles)], np.array(sphere.faces))
    piece = cut_at(cut_at(rod, [1, 0, 0], 0.85, False).mesh, [-1, 0, 0], 0.8, False).mesh
    assert "can slide" in match(piece, rod).warning


def test_a_place_just_beyond_a_cut_is_absent():
    whole = make_bone(0)
    cut = cut_at(whole, along(whole), 0.7, False)
    beyond = whole.vertices @ along(whole) - (cut.mesh.vertices @ along(whole)).max()
    beyond /= np.sqrt(whole.face_areas().sum())
    is_absent = match(whole, cut.mesh).source_overlap <= 0.5
    assert is_absent[(beyond > 0.015) & (beyond < 0.025)].mean() > 0.9
    assert not is_absent[np.setdiff1d(cut.kept, cut.boundary)].any()
