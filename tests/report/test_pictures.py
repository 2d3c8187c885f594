import io

import numpy as np
import pytest
import trimesh
from PIL import Image
from scipy.spatial.transform import Rotation

from syncdiff_jax import Mesh
from syncdiff_jax.report.pictures import plot_pck, save_preview, thumbnail
from syncdiff_jax.report.pose import pose, rotation_like
from syncdiff_jax.results.showing import match_thumbnail
from tests.results.made import figure, made_match, moved, similarity


def test_pictures_take_any_name(tmp_path):
    mesh, name = figure(700), "_$\\frac{$ 形\udcff\n"
    save_preview(tmp_path / "preview.png", mesh, mesh, np.arange(len(mesh.vertices)), name, "")
    plot_pck(tmp_path / "pck.png", [0, 1], {name: [0, 1]}, name)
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


def test_a_matchs_thumbnail_looks_like_its_sources():
    pictures = match_thumbnail(made_match()), thumbnail(figure(700))
    target, source = (np.asarray(Image.open(io.BytesIO(picture)), int) for picture in pictures)
    assert np.abs(target - source).mean() < 0.2 * np.abs(255 - source).mean()
