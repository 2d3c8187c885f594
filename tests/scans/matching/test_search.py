"""The pool of candidates and their scoring."""

from functools import cache

import numpy as np
import pytest
import trimesh
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from benchmarks.wild_shapes.cutting import cut_at
from syncdiff_jax import InputError, Mesh, make_figure, match
from syncdiff_jax.data.figures import cut, punch_holes
from syncdiff_jax.data.figures.bone import make_bone
from syncdiff_jax.encoder import weights
from syncdiff_jax.evaluation.prediction import Prediction
from syncdiff_jax.extensions.registration import registered
from syncdiff_jax.geometry.surface_points import closest_points
from syncdiff_jax.geometry.two_level import MIRROR
from syncdiff_jax.scans.matching import candidates, encoder_candidates
from syncdiff_jax.scans.matching.advice import advice_on
from syncdiff_jax.scans.matching.problem import Problem
from syncdiff_jax.scans.matching.scoring import score
from syncdiff_jax.scans.matching.search import verdict_on
from tests.support import ROOT, prepared


def bone(seed, left=False):
    return make_bone(seed, left=left, subdivisions=3)


def moved(mesh, scale=40.0):
    return Mesh(scale * Rotation.random(rng=1).apply(mesh.vertices) + 300, mesh.faces)


def error_x100(points, wanted, mesh):
    return 100 * np.linalg.norm(points - wanted, axis=1).mean() / np.sqrt(mesh.face_areas().sum())


@cache
def left_on_right():
    return match(moved(bone(0, left=True)), bone(1))


def test_a_left_bone_is_mirrored_onto_a_right_one_and_a_right_one_is_not():
    target = bone(1)
    for found, mirrored in ((left_on_right(), True), (match(moved(bone(0)), target), False)):
        assert (found.mirrored, found.warning, found.method) == (mirrored, None, candidates.RIGID_ICP)
        assert error_x100(found.to_source(target.vertices), target.vertices, target) < 2
        assert np.mean(found.target_to_source == np.arange(642)) > 0.7


def test_the_registered_mesh_and_the_transform_are_in_the_targets_frame():
    found, target = left_on_right(), bone(1)
    on_surface = closest_points(target, found.registered).blend(target.vertices)
    assert error_x100(found.registered, on_surface, target) < 0.3
    assert error_x100(found.registered, target.vertices, target) < 2
    assert np.vecdot(found.registered_mesh.face_normals(), target.face_normals()).min() > 0
    aligned = trimesh.transform_points(moved(bone(0, left=True)).vertices, found.transform)
    assert error_x100(aligned, target.vertices, target) < 3
    assert np.linalg.det(found.transform) < 0


@pytest.mark.thorough
def test_a_fine_source_spreads_over_the_triangles_of_a_coarse_target():
    source = make_bone(0)
    found = match(source, bone(1))
    assert (found.on_target.weights.max(axis=1) < 0.8).mean() > 0.6
    assert np.min(found.registered_mesh.face_areas() / source.face_areas()) > 0.2


def test_the_same_input_gives_the_same_map():
    again = match(moved(bone(0, left=True)), bone(1))
    np.testing.assert_array_equal(again.registered, left_on_right().registered)


@pytest.mark.parametrize(("left", "mirror"), [(True, "no"), (False, "yes")])
@pytest.mark.thorough
def test_a_forced_side_is_obeyed_and_doubted(left, mirror):
    found = match(bone(0, left), bone(1), mirror=mirror)
    assert found.mirrored == (mirror == "yes")
    assert "Leave out --mirror" in found.warning


@pytest.mark.thorough
def test_a_body_in_the_mirror_image_of_its_pose_keeps_its_left_and_right():
    mesh = make_figure(0, 1400).mesh
    found = match(Mesh(mesh.vertices @ MIRROR, mesh.faces[:, ::-1]), mesh)
    assert not found.mirrored and not found.warning


@pytest.mark.thorough
def test_over_a_hole_the_registered_mesh_keeps_its_shape():
    whole = make_bone(0)
    holed, kept = punch_holes(whole, 0)
    lost = np.setdiff1d(np.arange(len(whole.vertices)), kept)
    found = match(moved(whole), holed)
    to_rim = closest_points(holed, whole.vertices[lost]).blend(holed.vertices)
    assert error_x100(found.registered[lost], whole.vertices[lost], whole) < 0.3 * error_x100(
        to_rim, whole.vertices[lost], whole
    )
    assert found.confidence[lost].mean() < found.confidence[kept].mean() - 0.3


@pytest.mark.thorough
def test_a_fragment_finds_its_place():
    (part, kept), target = cut(make_bone(0), 1), make_bone(1)
    found = match(moved(part, 1.0), target, partial=True)
    assert error_x100(found.registered, target.vertices[kept], target) < 3


def test_only_a_judged_registration_rescues_a_map_on_the_wrong_end():
    x, y = prepared(bone(0)), prepared(bone(1))
    on_x, on_y = x.operators.vertices, y.operators.vertices
    axes = np.linalg.eigh(np.cov(on_y.T))[1]
    end_for_end = Rotation.from_rotvec(np.pi * axes[:, 0]).apply(on_y - on_y.mean(axis=0)) + on_x.mean(axis=0)
    wrong = KDTree(on_x).query(end_for_end)[1]
    errors = [
        error_x100(
            on_x[registered(x, y, Prediction(wrong, wrong, wrong), start).y_to_x], on_x, x.operators.mesh
        )
        for start in ("coarse", "judged")
    ]
    assert errors[0] > 20 and errors[1] < 5


def dumbbell():
    """Its ends are alike, and its three sides differ."""
    sphere = trimesh.creation.icosphere(3)
    x, y, z = sphere.vertices.T
    radii = (0.5 + 1.2 * x**2) * (1 + 0.4 * np.maximum(y, 0) ** 2)
    return Mesh(np.c_[2.5 * x, radii * y, 0.6 * radii * z], np.array(sphere.faces))


@pytest.mark.thorough
def test_a_tie_is_named_and_landmarks_settle_it_either_way():
    mesh = dumbbell()
    warning = match(moved(mesh), mesh).warning
    assert "ambiguous" in warning and "end for end" in warning and "--landmarks" in warning
    marks = (mesh.vertices @ [[1, 0.2, 0.3], [0, 1, 0], [0, 0, 1]]).argmax(axis=0)
    for rotation in (np.ones(3), np.array([-1, 1, -1])):
        found = match(moved(mesh), mesh, landmarks=(marks, mesh.vertices[marks] * rotation))
        assert error_x100(found.registered, mesh.vertices * rotation, mesh) < 1
        assert not found.warning and not found.mirrored


def test_a_landmark_holds_its_place_in_the_fine_registration():
    source, target = bone(0), bone(1)
    marks = np.array([0, 3, 5, 8])
    nudged = np.r_[np.argsort(np.linalg.norm(target.vertices - target.vertices[0], axis=1))[9], marks[1:]]
    found = match(source, target, landmarks=(marks, nudged))
    assert found.source_to_target[marks].tolist() == nudged.tolist()


@pytest.mark.parametrize(
    "options", [{"mirror": "maybe"}, {"landmarks": ([0], [1], [2])}, {"landmarks": ([0, 1, 2], [0, 1])}]
)
def test_a_wrong_option_is_refused(options):
    with pytest.raises(InputError, match=r"mirror|landmarks"):
        match(bone(0), bone(1), **options)


@pytest.mark.thorough
def test_distances_alone_find_a_pose_and_scoring_doubts_each_wrong_candidate():
    source, target = make_figure(2, 1400), make_figure(3, 1400)
    problem = Problem(prepared(target.mesh, 100), prepared(source.mesh, 100))
    found, x = (
        [job() for job in candidates.by_extremities(problem, [], (10, 3), whole=True)],
        problem.x.levels,
    )

    def error(each):
        landed = each.images[problem.y.levels.cells[source.template_to_vertex]]
        return 100 * x.distances[x.cells[landed], x.cells[target.template_to_vertex]].mean()

    right = verdict_on(problem, found).winner
    assert error(right) < 6
    (turned,) = (job() for job in candidates.back_to_front(problem, sorted(found, key=score)))
    assert np.vecdot(x.fine.normals[right.images], x.fine.normals[turned.images]).mean() < 0
    wrong = [each for each in [*found, turned] if error(each) > 20]
    assert wrong and all(advice_on(problem, verdict_on(problem, found, each)) for each in wrong)


@pytest.mark.thorough
def test_a_forced_reflection_of_a_symmetric_body_is_doubted():
    mesh = make_figure(0, 1400).mesh
    found = match(Mesh(mesh.vertices @ MIRROR, mesh.faces[:, ::-1]), make_figure(1, 1400).mesh, mirror="yes")
    assert found.mirrored and "--mirror" in found.warning


@pytest.mark.thorough
def test_a_default_match_reads_only_the_free_weights(monkeypatch):
    opened, path_of = [], weights.weights_path
    monkeypatch.setattr(weights, "weights_path", lambda source: opened.append(source) or path_of(source))
    encoder_candidates.shipped.cache_clear()
    merged = make_figure(2, 700, merged_limbs=True).mesh
    match(cut_at(make_figure(0, 900).mesh, [0, 1, 0], 0.8, False).mesh, merged)
    assert opened == ["people"]


@pytest.mark.thorough
@pytest.mark.parametrize("opposite", [False, True])
def test_a_hand_is_reflected_only_onto_one_of_the_other_side(opposite):
    with np.load(ROOT / "tests" / "fixtures" / "hands.npz") as hands:
        source, target, faces = hands["source"], hands["target"], hands["faces"].astype(int)
    found = match((source @ MIRROR, faces[:, ::-1]) if opposite else (source, faces), (target, faces))
    assert (found.mirrored, found.warning) == (opposite, None)
    errors = np.linalg.norm(target[found.source_to_target] - target, axis=1)
    assert errors.mean() < 0.05
