from dataclasses import replace

import numpy as np
import pytest
import trimesh
from playwright.sync_api import expect

from syncdiff_jax import Mesh
from syncdiff_jax.geometry.surface import clean_surface, untouched_surface
from syncdiff_jax.io.landmarks.model import Landmarks
from syncdiff_jax.scans.pages import scan
from syncdiff_jax.scans.pages.study_page import MOST_MODES, Specimen, Variation, collection_page
from syncdiff_jax.scans.results.previews import scan_of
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
)
from tests.scans.results.made import figure, made_match, moved, similarity

pytestmark = pytest.mark.thorough

SECOND = ".card:nth-child(2) canvas"


def written(folder, *arguments, **options):
    (folder / "index.html").write_bytes(collection_page(*arguments, **options))
    return folder / "index.html"


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """A broken specimen, a mirrored one with its scan, and the template. The modes widen and lengthen."""
    found, points = made_match(mirrored=True), figure(700).vertices
    marks = Landmarks(points[[5, 300, 400]], (MARKUP, "", "heel"))
    specimens = [
        Specimen("good", points, 0.95, landmarks=marks, scores=np.array([-2, 0, 0])),
        Specimen(
            "left",
            found.registered,
            0.7,
            mirrored=True,
            landmarks=replace(marks, positions=moved(marks.positions, similarity(mirrored=True))),
            scores=np.array([1, 1, 0]),
            scan=scan_of(found.correspondence, found.target.surface),
        ),
        Specimen(
            MARKUP,
            points,
            0.8,
            overlap=1.0 * (points[:, 1] < np.median(points[:, 1])),
            landmarks=replace(marks, positions=marks.positions * [[1], [1], [np.nan]]),
            warning=MARKUP,
            left_out="broken",
            notes=[MARKUP],
            scores=np.array([1, -1, 0.5]),
        ),
    ]
    modes = 7 * (points - points.mean(axis=0)) * np.eye(3)[:, None]
    variation = Variation(7 * points, modes, np.array([0.1, 0.05, 0.01]) ** 2)
    unused = {"Failed": {MARKUP: MARKUP}, "Excluded": {}}
    return written(
        tmp_path_factory.mktemp("study"), MARKUP, found.source.surface, specimens, variation, unused
    )


def thumbnail(page, canvas, unlike=None):
    """Waits until it is drawn, or drawn anew."""
    for _ in range(600):
        if (picture := pixels(page, canvas)).any() and not np.array_equal(picture, unlike):
            return picture
    pytest.fail("the thumbnail was not drawn")


def test_the_worst_come_first_and_names_stay_text(visit, study):
    page = visit(study)
    assert page.title() == f"Registered to {MARKUP}"
    assert page.text_content("#summary") == "3 registered, 1 with a warning, 1 failed."
    assert page.locator(".card b").all_text_contents() == [MARKUP, "left", "good"]
    assert page.text_content("#shown") == MARKUP
    assert page.text_content("details li") == f"{MARKUP}: {MARKUP}"
    assert page.locator(".landmark").all_text_contents() == [MARKUP, "2"]
    lines = page.locator("#about span:visible").all_text_contents()
    assert 30 < int(lines.pop(3).removeprefix("has ").removesuffix("% of the template")) < 70
    missing = ["1 of 3 landmarks missing", "missing: heel"]
    assert lines == ["quality 0.80", MARKUP, "not in the model: broken", *missing, MARKUP]
    assert 0.3 < grey(page, "#large").sum() / painted(page, "#large").sum() < 0.7


def test_a_specimen_is_enlarged_and_turned_with_its_landmarks_in_the_templates_side(visit, study):
    page = visit(study, 1000, 760)
    page.click(".card:nth-child(3)")
    template, its_pins = painted(page, "#large"), pins(page, ".landmark")
    page.press(".card:nth-child(2)", "Enter")
    own, small = painted(page, "#large"), thumbnail(page, SECOND)
    assert page.text_content("#shown") == "left"
    assert own.sum() > 4 * (small[..., 3] > 0).sum()
    np.testing.assert_allclose(pins(page, ".landmark"), its_pins, atol=0.5)
    # Its scan is another meshing of the template, so only the template on it has the very same outline.
    assert 0.85 < overlap(own, template) < 0.99
    page.select_option("#surface", "registered")
    assert overlap(painted(page, "#large"), template) > 0.99

    small = thumbnail(page, SECOND, unlike=small)
    page.uncheck("#landmarks")
    assert not len(pins(page, ".landmark"))
    small = thumbnail(page, SECOND, unlike=small)
    page.check("#landmarks")
    drag(page, centre(page, "#large"), 150)
    assert overlap(painted(page, "#large"), template) < 0.7
    assert np.abs(pins(page, ".landmark") - its_pins).max() > 5
    page.uncheck("#landmarks")
    assert overlap(thumbnail(page, SECOND, unlike=small)[..., 3] > 0, small[..., 3] > 0) < 0.7


def test_a_dot_and_its_specimen_point_to_each_other(visit, study):
    page = visit(study)
    left, good = "circle[aria-label=left]", "circle[aria-label=good]"
    across, down = centre(page, left) - centre(page, good)
    assert across == pytest.approx(-3 * down, abs=1)
    assert across > 50
    assert page.locator("circle.doubtful.left-out").count() == 1

    page.hover(".card:nth-child(2)")
    assert page.text_content("#pointed") == "left"
    np.testing.assert_allclose(centre(page, "#pointed path"), centre(page, left), atol=1)
    page.click(good)
    assert page.text_content("[aria-current] b") == page.text_content("#shown") == "good"
    page.press("#previous", "Enter")
    page.select_option("#up", "PC 3 (0.8%)")
    assert centre(page, left)[1] == centre(page, good)[1]
    np.testing.assert_allclose(centre(page, "#chosen path"), centre(page, left), atol=1)


def test_each_mode_has_a_slider_in_standard_deviations(visit, study):
    page = visit(study, 1000, 760)
    sliders = page.locator("#sliders input")

    def extent():
        return np.ptp(painted(page, "#large").nonzero(), axis=1)

    page.click("#mean")
    mean = extent()
    assert (sliders.count(), page.text_content("#shown"), len(pins(page, ".landmark"))) == (
        3,
        "Mean shape",
        0,
    )
    sliders.nth(0).fill("3")
    np.testing.assert_allclose(extent() / mean, [1, 1.3], atol=0.03)
    sliders.nth(1).press("Home")
    np.testing.assert_allclose(extent() / mean, [0.85, 1.3], atol=0.03)
    assert page.text_content("#about") == "PC 1 at 3.0, PC 2 at -3.0 standard deviations from the mean"
    page.click("#mean")
    np.testing.assert_array_equal(extent(), mean)


def test_a_long_page_in_a_narrow_window_draws_what_comes_into_sight(visit, tmp_path, monkeypatch):
    monkeypatch.setattr(scan, "_MOST_VERTICES", 200)
    specimens = (Specimen(f"{MARKUP}{row}", figure(700).vertices, row / 200) for row in range(200))
    page = visit(written(tmp_path, "a", untouched_surface(figure(700)), specimens), 340, 640)
    last = ".card:last-child canvas"
    thumbnail(page, SECOND)
    assert not pixels(page, last).any()
    page.click(last)
    thumbnail(page, last)
    assert page.text_content("#shown") == f"{MARKUP}199"
    expect(page.locator("#large")).to_be_in_viewport(ratio=0.99)
    assert page.evaluate("document.documentElement.scrollWidth") == 340


@pytest.mark.parametrize(("count", "faces"), [(1, 0), (2, None)])
def test_a_tiny_collection_of_small_meshes_or_clouds_has_a_page(visit, tmp_path, count, faces):
    ball = trimesh.creation.icosphere(1)
    template = clean_surface(Mesh(points := np.array(ball.vertices), np.array(ball.faces)[:faces]), "ball")
    variation = Variation(points, np.zeros((count - 1, *points.shape)), np.zeros(count - 1))
    specimens = [Specimen("one", points, 1.0, scores=np.zeros(count - 1))] * count
    page = visit(written(tmp_path, "a", template, specimens, variation))
    assert (page.locator(".card").count(), page.is_visible("#model")) == (count, count > 1)
    assert painted(page, "#large").sum() > 500


def test_the_page_grows_linearly_however_many_modes_there_are():
    template, rng = untouched_surface(figure(700)), np.random.default_rng(0)

    def size(count):
        points = template.mesh.vertices
        specimens = (Specimen("a", points, 1.0, scores=rng.normal(size=count)) for _ in range(count))
        variation = Variation(points, np.broadcast_to(points, (count, *points.shape)), np.ones(count))
        return len(collection_page("a", template, specimens, variation))

    small, middle, large = map(size, (MOST_MODES, 3 * MOST_MODES, 5 * MOST_MODES))
    assert large - middle == pytest.approx(middle - small, rel=0.002)


@pytest.mark.parametrize("width", [761, 830, 900])
def test_the_sliders_have_room_in_a_window_of_middle_width(visit, study, width):
    page = visit(study, width, 700)
    assert page.locator("#sliders input").first.bounding_box()["width"] > 60
    assert page.evaluate("document.documentElement.scrollWidth") == width


@pytest.mark.parametrize("size", [(1000, 300), (780, 360), (600, 320)])
def test_no_text_overlaps_in_a_short_window(visit, study, size):
    assert colliding_text(visit(study, *size)) == []


def test_the_worst_specimen_opens_whole_however_far_it_reaches(visit, tmp_path):
    points = figure(700).vertices
    wild = points + [0, 1, 0] * (points[:, 1:2] > np.quantile(points[:, 1], 0.97))
    specimens = [Specimen("wild", wild, 0.1, warning="bad"), *[Specimen("tame", points, 0.9)] * 20]
    page = visit(written(tmp_path, "a", untouched_surface(figure(700)), specimens))
    body = painted(page, "#large")
    assert page.text_content("#shown") == "wild" and body.any()
    assert not (body[[0, -1]].any() or body[:, [0, -1]].any())


def test_the_plots_numbers_stand_at_their_scores(visit, study):
    page = visit(study)
    assert page.locator("#ticks text").all_text_contents() == ["-1", "-1", "1", "1"]
    # The specimen "left" has the scores (1, 1).
    across, upwards = (centre(page, f"#ticks text >> nth={index}") for index in (2, 3))
    np.testing.assert_allclose(centre(page, "circle[aria-label=left]"), [across[0], upwards[1]], atol=2)
