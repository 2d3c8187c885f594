import re
from dataclasses import replace

import numpy as np
import pytest
import trimesh

from syncdiff_jax import Mesh
from syncdiff_jax.geometry.surface import clean_surface, untouched_surface
from syncdiff_jax.geometry.surface_points import at_vertices, closest_points
from syncdiff_jax.io.landmarks.model import Landmarks
from syncdiff_jax.scans.results import previews
from syncdiff_jax.scans.results.inputs import Input
from tests.scans.pages.browsing import (
    MARKUP,
    centre,
    colliding_text,
    drag,
    grey,
    overlap,
    painted,
    pins,
    pixels,
    point_at,
)
from tests.scans.results.made import figure, made, made_match, moved, similarity

pytestmark = pytest.mark.thorough


def viewer_of(match, folder):
    surfaces, fit = (
        (match.source.surface, match.target.surface),
        (match.registered, match.transform, match.confidence),
    )
    previews.picture_jobs(folder, match.correspondence, surfaces, *fit, match.landmarks)["viewer.html"]()
    return folder / "viewer.html"


@pytest.fixture(scope="module")
def mirrored(tmp_path_factory):
    points, names = np.vstack([figure(700).vertices[[5, 300]], [np.nan] * 3]), (MARKUP, "", "missing")
    landmarks = Landmarks(points, names), Landmarks(moved(points, similarity(mirrored=True)), names)
    return viewer_of(made_match(mirrored=True, landmarks=landmarks), tmp_path_factory.mktemp("mirrored"))


def red(page):
    return (pixels(page, "#source") @ [1, 0, -1, 0] > 30).sum()


@pytest.mark.parametrize("kind", ["mesh", "point cloud", "simplified"])
def test_it_shows_matches_and_keeps_names_as_text(visit, tmp_path, monkeypatch, kind):
    source = Mesh(figure(700).vertices, figure(700).faces[: 0 if kind == "point cloud" else None])
    if kind == "simplified":
        monkeypatch.setattr(previews, "_MOST_DRAWN", 0)
    found = made_match(source, max_vertices=600 if kind == "simplified" else 1000)
    page = visit(
        viewer_of(replace(found, warning=MARKUP, source=replace(found.source, name=MARKUP)), tmp_path)
    )

    assert page.text_content("#source-name") == MARKUP
    assert page.text_content("#caption") == "Quality 0.90"
    assert page.text_content("#warning") == f"Doubtful: {MARKUP}"
    assert page.title().startswith(MARKUP)
    assert not any(map(page.is_visible, ("#landmarks", "#reflect", "#absent", "#no-webgl")))
    for name, answers in (("source", found.source_to_target), ("target", found.target_to_source)):
        point_at(page, f"#{name}", painted(page, f"#{name}"))
        vertex, shown = map(int, re.findall(r"vertex (\d+)", page.text_content("#status")))
        assert page.text_content("#status").startswith(name)
        assert shown == answers[vertex]
        assert np.ptp(pins(page, ".marker"), axis=0).max() < 15


def test_a_mirrored_source_keeps_its_body_and_its_landmarks_all_along_the_morph(visit, mirrored):
    page = visit(mirrored)
    assert page.locator(".landmark").all_text_contents() == [MARKUP, "2"] * 2
    source, target = painted(page, "#source"), painted(page, "#target")
    assert overlap(source[:, ::-1], target) > 0.8 > overlap(source, target)
    assert np.ptp(pins(page, ".landmark").reshape(2, 2, 2), axis=0).max() > 10
    for share in ("0.01", "0.1", "0.5", "1"):
        page.fill("#morph", share)
        assert overlap(painted(page, "#source"), painted(page, "#target")) > 0.8
    assert page.is_visible("#reflected")
    assert np.ptp(pins(page, ".landmark").reshape(2, 2, 2), axis=0).max() < 1
    page.uncheck("#landmarks")
    assert not len(pins(page, ".landmark"))


def test_a_mirrored_pair_turns_to_the_same_side_and_follows_the_hand(visit, mirrored):
    page = visit(mirrored)
    for held, name in enumerate(("#source", "#target")):
        page.click("#reset")
        page.press(name, "Enter")
        before, background = pins(page, ".marker")[held], centre(page, name) - 150
        drag(page, background, 100)
        # The middle of the chest is in front of the axis, so it goes the way of the drag.
        assert pins(page, ".marker")[held, 0] > before[0] + 3
        drag(page, background, 40, 60)
        source, target = pixels(page, "#source")[:, ::-1], pixels(page, "#target")
        assert overlap(source[..., 3] > 0, target[..., 3] > 0) > 0.8
        assert np.median(np.abs(source - target)[target[..., 3] > 0, :3]) < 30
    page.check("#reflect")
    assert overlap(painted(page, "#source"), painted(page, "#target")) > 0.8
    page.uncheck("#together")
    page.press("#source", "ArrowLeft")
    np.testing.assert_array_equal(pixels(page, "#target"), target)


@pytest.mark.parametrize("unit", [1e-9, 1e5])
def test_a_legend_says_what_it_shows_in_plain_numbers_and_the_readout_follows(visit, tmp_path, unit):
    found = made_match()
    target = found.target.surface.original
    scaled = replace(found.target, surface=untouched_surface(Mesh(unit * target.vertices, target.faces)))
    page = visit(viewer_of(replace(found, target=scaled, registered=unit * found.registered), tmp_path))
    point_at(page, "#source", painted(page, "#source"))
    assert not page.is_visible("#legend")

    for choice, title in (("distance", "distance to the target"), ("deformation", "distance deformed")):
        page.select_option("#colouring", choice)
        assert page.text_content("#measure") == f"{title}, in the unit of the target's file"
        assert re.fullmatch(r"0\s+[\d,.]+ or more", page.text_content("#scale"))
        assert re.search(rf"{title} [\d,.]+$", page.text_content("#status"))
    page.select_option("#colouring", "distance")
    assert 0.5 < float(page.text_content("#worst").split()[0].replace(",", "")) / unit < 5
    page.select_option("#colouring", "confidence")
    assert page.inner_text("#legend").split() == ["Confidence,", "from", "1", "(sure)", "to", "0", "1", "0"]
    assert re.search(r"confidence [\d.]+$", page.text_content("#status"))
    assert red(page) > 500


def test_a_source_that_lies_on_the_target_is_at_no_distance_though_its_matches_are_rounded(visit, tmp_path):
    found = made_match()
    target = found.target.surface.original
    lying = found.on_target.blend(target.vertices).astype(np.float32).astype(float)
    rounded = replace(found, registered=lying, on_target=at_vertices(target, found.source_to_target))
    page = visit(viewer_of(rounded, tmp_path))
    page.select_option("#colouring", "distance")
    point_at(page, "#source", body := painted(page, "#source"))
    assert page.text_content("#status").endswith("distance to the target 0")
    assert red(page) < 0.01 * body.sum()


@pytest.mark.parametrize("width", [900, 340])
def test_markers_stay_on_their_spot_through_a_drag_and_a_change_of_size(visit, mirrored, width):
    page = visit(mirrored, width, 640)
    size = painted(page, "#source").shape
    spot = point_at(page, "#source", painted(page, "#source"))
    assert painted(page, "#source").shape == size
    before, readout = pins(page, ".marker"), page.text_content("#status")
    drag(page, spot, 3)
    assert len(before) == 2
    np.testing.assert_allclose(pins(page, ".marker"), before, atol=3)
    assert page.text_content("#status") == readout
    page.mouse.move(0, 0)
    page.set_viewport_size({"width": 400, "height": 800})
    bodies = painted(page, "#source"), painted(page, "#target")
    assert all(body[round(y), round(x)] for body, (x, y) in zip(bodies, pins(page, ".marker"), strict=True))
    assert page.evaluate("document.documentElement.scrollWidth") == 400


def test_keys_the_wheel_and_a_pinch_turn_zoom_move_and_mark(visit, mirrored):
    page = visit(mirrored)
    first = painted(page, "#target")
    page.focus("#reset")

    def after(*keys):
        for key in keys:
            page.keyboard.press(key)
        return painted(page, "#target")

    assert overlap(after("Tab", "ArrowRight", "ArrowRight", "ArrowRight"), first) < 0.8
    assert overlap(after("0"), first) == 1
    assert after("-").sum() / first.sum() == pytest.approx(0.8**2, abs=0.03)
    assert after("+", "Shift+ArrowLeft").nonzero()[1].mean() > first.nonzero()[1].mean() + 10
    after("0", "Enter")
    assert len(pins(page, ".marker")) == 2

    (x, y), session = centre(page, "#target"), page.context.new_cdp_session(page)
    for kind, spreads in (("touchStart", (-80, 80)), ("touchMove", (-40, 40)), ("touchEnd", ())):
        fingers = [{"x": x + spread, "y": y, "id": finger} for finger, spread in enumerate(spreads)]
        session.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": fingers})
    assert after().sum() / first.sum() == pytest.approx(0.5**2, abs=0.03)
    page.mouse.move(x, y)
    page.mouse.wheel(0, -400)
    assert after("Shift").sum() / first.sum() == pytest.approx(1, abs=0.15)


def test_what_has_no_counterpart_is_grey_and_has_no_match(visit, tmp_path):
    source, target = (
        1.0 * (mesh.vertices[:, 1] < np.median(mesh.vertices[:, 1])) for mesh in map(figure, (700, 900))
    )
    page = visit(viewer_of(made_match(source_overlap=source, target_overlap=1 - target), tmp_path))
    shares = [
        int(re.fullmatch(r"(\d+)% shared", page.text_content(f"#{role}-share"))[1])
        for role in ("source", "target")
    ]
    assert 30 < shares[0] < 70
    assert sum(shares) == pytest.approx(100, abs=5)
    assert page.is_visible("#absent")
    assert overlap(grey(page, "#source"), grey(page, "#target")) < 0.05

    page.select_option("#colouring", "confidence")
    for role, other, share in (("source", "target", shares[0]), ("target", "source", shares[1])):
        absent = grey(page, f"#{role}")
        assert absent.sum() / painted(page, f"#{role}").sum() == pytest.approx(1 - share / 100, abs=0.1)
        point_at(page, f"#{role}", absent)
        assert page.text_content("#status").endswith(f"has no counterpart on the {other}")
        assert len(pins(page, ".marker")) == 1


def test_shapes_that_share_nothing_have_a_viewer(visit, tmp_path):
    found = made_match()
    nothing = replace(found, source_overlap=0 * found.source_overlap, target_overlap=0 * found.target_overlap)
    page = visit(viewer_of(nothing, tmp_path))
    assert page.text_content("#source-share") == "0% shared"
    assert overlap(grey(page, "#source"), painted(page, "#source")) > 0.8


def test_a_click_pins_a_spot_until_it_is_released(visit, mirrored):
    page = visit(mirrored)
    spot = point_at(page, "#source", painted(page, "#source"))
    page.mouse.click(*spot)
    pinned = page.text_content("#status")
    point_at(page, "#target", painted(page, "#target"))
    assert page.text_content("#status") == pinned and pinned.startswith("source vertex")
    page.keyboard.press("Escape")
    page.mouse.move(0, 0)
    point_at(page, "#target", painted(page, "#target"))
    assert page.text_content("#status").startswith("target vertex")


def test_turn_together_brings_the_views_back_together(visit, mirrored):
    page = visit(mirrored)
    page.check("#reflect")
    page.uncheck("#together")
    for key in ("ArrowLeft", "ArrowLeft", "ArrowLeft", "ArrowUp", "ArrowUp", "-"):
        page.press("#target", key)
    turned = painted(page, "#target")
    assert overlap(painted(page, "#source"), turned) < 0.6
    page.check("#together")
    assert overlap(painted(page, "#source"), turned) > 0.8


def test_the_distance_is_to_the_targets_own_surface_and_not_to_the_simplified_one(visit, tmp_path):
    ball = trimesh.creation.icosphere(4, 100)
    target = Input(
        "target", None, clean_surface(Mesh(np.array(ball.vertices), np.array(ball.faces)), "ball", 600)
    )
    # The source lies on the simplified ball, in the middle of its triangles.
    lying, fine = (
        target.surface.mesh.vertices[target.surface.mesh.faces].mean(axis=1),
        target.surface.original,
    )
    source = Input("source", None, untouched_surface(Mesh(lying, fine.faces[:0])))
    on_target = closest_points(fine, lying)
    found = made(source, target, on_target, closest_points(source.surface.original, fine.vertices), "made")
    page = visit(viewer_of(replace(found, registered=lying), tmp_path))
    page.select_option("#colouring", "distance")
    gaps = np.linalg.norm(on_target.blend(fine.vertices) - lying, axis=1)
    for _ in range(3):
        page.press("#source", "ArrowLeft")
        page.press("#source", "Enter")
        vertex, shown = re.fullmatch(r"source vertex (\d+).* ([\d.]+)", page.text_content("#status")).groups()
        assert float(shown) == pytest.approx(gaps[int(vertex)], rel=0.06, abs=0.01)
    assert np.median(gaps) > 0.03


@pytest.mark.parametrize("size", [(900, 300), (500, 320)])
def test_no_text_overlaps_in_a_short_window(visit, mirrored, size):
    assert colliding_text(visit(mirrored, *size)) == []
