import numpy as np
import pytest

from syncdiff_jax import InputError, Mesh
from syncdiff_jax.formats.landmarks import Landmarks
from syncdiff_jax.results.landmarks import pair_landmarks, place_landmarks
from tests.results.made import figure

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
