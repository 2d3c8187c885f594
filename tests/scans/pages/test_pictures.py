import re

import numpy as np
import pytest
import trimesh
from PIL import Image
from scipy.spatial.transform import Rotation

from syncdiff_jax import Mesh
from syncdiff_jax.evaluation.figures import Curves, plot_pck
from syncdiff_jax.evaluation.pictures.colours import GREY, shared_area
from syncdiff_jax.evaluation.pictures.plots import save_preview
from syncdiff_jax.evaluation.pictures.pose import pose, rotation_like
from syncdiff_jax.geometry.surface import untouched_surface
from tests.scans.results.made import figure, made_match, moved, similarity


@pytest.mark.thorough
def test_pictures_take_any_name(tmp_path):
    mesh, name = figure(700), "_$\\frac{$ 形\udcff\n"
    save_preview(tmp_path / "preview.png", mesh, mesh, np.arange(len(mesh.vertices)), name, "")
    plot_pck([tmp_path / "pck.png"], [Curves(name, [0, 1], {name: [0, 1]})])
    assert [np.asarray(Image.open(path)).std() > 10 for path in tmp_path.glob("*.png")] == [True, True]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("height", [0.2, 1.5])
def test_an_open_surface_is_seen_from_outside_however_it_is_turned_or_wound(seed, height):
    ball, turn = trimesh.creation.icosphere(2), Rotation.random(rng=seed)
    cap = ball.faces[ball.triangles_center[:, 2] > 0][:, :: -1 if seed % 2 else 1]
    rotation = pose(Mesh(turn.apply(ball.vertices * [1, 1.2, height]), cap)).frame.rotation
    assert rotation[2] @ turn.apply([0, 0, 1]) > 0.99
    assert np.linalg.det(rotation) == pytest.approx(1)


@pytest.mark.parametrize("mirrored", [False, True])
def test_a_source_stands_like_the_target_if_the_transform_fits(mirrored):
    source, transform = figure(700), similarity(mirrored)
    landings = moved(source.vertices, transform)
    target = pose(Mesh(landings, source.faces))
    stood = pose(source, rotation_like(target, transform, source.vertices, landings))
    np.testing.assert_allclose(
        stood.mesh.vertices * [1 - 2 * mirrored, 1, 1], target.mesh.vertices, atol=1e-9
    )
    assert rotation_like(target, np.eye(4), source.vertices, landings) is None


def test_the_preview_and_the_painted_meshes_grey_out_what_has_no_counterpart(tmp_path):
    heights = figure(700).vertices[:, 1]
    absent = heights > np.median(heights)
    made_match(source_overlap=np.where(absent, 0.5, 0.51)).save(tmp_path)

    for role, expected in (("source", absent), ("target", False)):
        colours = trimesh.load(tmp_path / f"{role}_coloured.ply", process=False).visual.vertex_colors
        np.testing.assert_array_equal((colours[:, :3] == GREY).all(axis=1), expected)
    grid, grey = (tmp_path / "source_textured.obj").read_text().split("usemtl absent")
    assert grid.count("\nf ") + grey.count("\nf ") == len(figure(700).faces)
    assert absent[np.array(re.findall(r"(\d+)/", grey), int) - 1].mean() > 0.95
    source, target = np.hsplit(np.asarray(Image.open(tmp_path / "preview.png"), int)[:-120], 2)
    greys = [(np.ptp(half[half.min(axis=2) < 230], axis=1) == 0).mean() for half in (source, target)]
    assert greys[0] > 0.3 > 0.01 > greys[1]


def test_the_shared_share_is_of_the_area_and_not_of_the_vertices():
    vertices = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [3, 0, 1], [0, 1, 1]], float)
    surface = untouched_surface(Mesh(vertices, np.arange(6).reshape(2, 3)))
    assert shared_area(surface, np.arange(6) < 3) == pytest.approx(0.75)
