import numpy as np
import pytest
import trimesh

from syncdiff_jax import InputError, Mesh
from syncdiff_jax.cli.arguments import parse
from syncdiff_jax.io.landmarks.model import Landmarks
from syncdiff_jax.scans.results.landmarks import pair_landmarks, place_landmarks, two_sets
from tests.scans.results.made import figure, with_a_crumb

MESH = Mesh(figure(700).vertices + np.array([0.5, 0.2, 0.1]), figure(700).faces)
OTHER = Mesh(MESH.vertices + 5, MESH.faces)
FACES = np.array([3, 200, 500, 800, 1100])
POINTS = MESH.vertices[MESH.faces[FACES]].mean(axis=1)
TURNED = POINTS * [-1, -1, 1]


def placed(rows, names=None):
    points = np.vstack([POINTS, [np.nan] * 3])[rows]
    return place_landmarks(Landmarks.of(points, names and names.split()), MESH, "a.ply")


@pytest.mark.parametrize(
    ("points", "own", "meshs"),
    [
        (POINTS, None, "RAS"),
        (POINTS, "RAS", "RAS"),
        (TURNED, "LPS", "RAS"),
        (TURNED, "RAS", "LPS"),
        (TURNED, "RAS", None),
        (POINTS, "RAS", None),
    ],
)
def test_landmarks_come_into_their_meshs_frame(points, own, meshs):
    found = place_landmarks(Landmarks.of(points, None, own), MESH, "a.ply", space=meshs)
    np.testing.assert_array_equal(found.landmarks.positions, POINTS)
    np.testing.assert_array_equal(found.points.faces, FACES)


def test_an_array_holds_points_or_vertices():
    assert place_landmarks([5, 9, 0], MESH, "a.ply").points.nearest_vertices.tolist() == [5, 9, 0]
    np.testing.assert_allclose(place_landmarks(POINTS.tolist(), MESH, "a.ply").points.weights, 1 / 3)


@pytest.mark.parametrize(
    ("points", "cause"),
    [
        (TURNED, "RAS and the other in LPS"),
        (POINTS * 1000, "multiplied by 0.001"),
        (POINTS / 25.4, "multiplied by 25.4"),
        (POINTS + 5, "lie on the other mesh"),
        (POINTS - 17, "placed on another mesh"),
        (POINTS * 1e300, "placed on another mesh"),
        (np.vstack([POINTS, [9, 9, 9]]), "'6'. Correct such a point"),
        (POINTS * np.nan, "none of its 5 points"),
        (POINTS.T, r"shape \(p, 3\)"),
        ([[1, 2, 3], [1]], "3 coordinates"),
    ],
)
def test_points_off_the_surface_are_refused_with_the_likely_cause(points, cause):
    with pytest.raises(InputError, match=f"^the landmarks of a.ply: .*{cause}"):
        place_landmarks(points, MESH, "a.ply", other=OTHER)


@pytest.mark.parametrize(
    ("source", "target", "kept", "warning"),
    [
        (([0, 1, 2], "\xe1 b c"), ([2, 0, 1], "C a\u0301 b"), [0, 1, 2], ""),
        (([0, 1, 2, 3], "a b c d"), ([3, 0, 1], "d a b"), [0, 1, 3], "only one of them has 'c'"),
        (([0, -1, 2, 3, 4], None), ([0, 1, 2, -1, 4], "a b c d e"), [0, 2, 4], ""),
        (([0, 1, 2], "F-1 F-2 F-3"), ([0, 1, 2], "G-1 G-2 G-3"), [0, 1, 2], "paired by order"),
        (([0, 1, 2, 3], "0 1 2 3"), ([0, 1, 2, 3], "1 2 3 4"), [0, 1, 2, 3], ""),
        (([0, 1, 2], "a a b"), ([0, 1, 2], "a a b"), [0, 1, 2], ""),
    ],
)
def test_landmarks_are_paired_by_name_or_else_by_order(source, target, kept, warning, caplog):
    for side in pair_landmarks(placed(*source), placed(*target)):
        np.testing.assert_array_equal(side.points.faces, FACES[kept])
        np.testing.assert_array_equal(side.landmarks.positions, POINTS[kept])
    assert warning in caplog.text if warning else not caplog.text


@pytest.mark.parametrize(
    ("source", "target", "cause"),
    [
        (([0, 1, 2], None), ([0, 1, 2, 3], "a b c d"), "have 3 and 4 landmarks"),
        (([0, 1, 2], None), ([0, 1, -1], None), "at least 3 .* not 2"),
        (([0, 1, 2], "a b c"), ([0, 1, 2], "b a d"), "2 names in common"),
        (([0, 1, 2, 3], "a b c c"), ([0, 1, 2], "a b c"), "several are called 'c'"),
    ],
)
def test_landmarks_that_cannot_be_paired_are_refused(source, target, cause):
    with pytest.raises(InputError, match=cause):
        pair_landmarks(placed(*source), placed(*target))


def test_a_nearly_symmetric_mesh_is_in_the_frame_that_fits_exactly(caplog):
    ball = trimesh.creation.icosphere(4)
    noise = 1 + 0.003 * np.random.default_rng(0).normal(size=(len(ball.vertices), 1))
    mesh = Mesh(ball.vertices * noise, ball.faces)
    points = mesh.vertices[::400]
    for given in (points, points * [-1, -1, 1]):
        found = place_landmarks(Landmarks.of(given, None, "RAS"), mesh, "a.ply")
        np.testing.assert_array_equal(found.landmarks.positions, points)
    assert "would also fit" not in caplog.text
    place_landmarks(Landmarks.of(ball.vertices[::400], None, "RAS"), Mesh(ball.vertices, ball.faces), "a.ply")
    assert "would also fit" in caplog.text


@pytest.mark.parametrize("size", [1, 1000])
def test_micrometres_fit_a_mesh_in_either_unit(size):
    given = Landmarks.of(1000 * POINTS, None, "LPS").from_unit("µm")
    found = place_landmarks(given, Mesh(size * MESH.vertices, MESH.faces), "a.ply")
    np.testing.assert_array_equal(found.points.faces, FACES)


@pytest.mark.parametrize("code", [-1, 0, -999])
def test_a_code_is_a_missing_point_unless_the_surface_is_there(code, caplog):
    mesh = Mesh(MESH.vertices - MESH.vertices[0] + code, MESH.faces)
    assert place_landmarks(mesh.vertices[::100], mesh, "a.ply").landmarks.present.all() and not caplog.text
    found = place_landmarks(np.vstack([[code] * 3, POINTS]), MESH, "a.ply")
    assert found.landmarks.present.tolist() == [False] + 5 * [True] and "taken as missing" in caplog.text


def test_a_guide_on_a_piece_that_matching_leaves_out_is_named(caplog):
    mesh = with_a_crumb(MESH)
    side = place_landmarks(np.vstack([POINTS, mesh.vertices[-1]]), mesh, "a.ply")
    assert [len(each.landmarks) for each in pair_landmarks(side, side)] == [5, 5]
    assert "does without '6'" in caplog.text


def test_one_list_may_pair_the_vertices_of_both_meshes(tmp_path):
    np.savetxt(text := tmp_path / "pairs.txt", pairs := [[5, 6], [9, 10], [0, 1]])
    np.save(array := tmp_path / "pairs.npy", pairs)
    for given in (text, (text, text), str(array), pairs):
        sides = [place_landmarks(each, MESH, "a.ply").points.nearest_vertices for each in two_sets(given)]
        assert np.transpose(sides).tolist() == pairs
    for words in (["--landmarks", str(text), "--out", "o"], ["--out", "o", "--landmarks", str(text)]):
        assert parse(["match", "a.ply", "b.ply", *words]).landmarks == [text, text]
    text.write_text("1 2\n3 9999\n")
    with pytest.raises(InputError, match=r"pairs\.txt, column 2: entry 2 is not one of"):
        place_landmarks(two_sets(text)[1], MESH, "a.ply")
