import io
import re
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from syncdiff_jax import Mesh
from syncdiff_jax.formats.landmarks import Landmarks
from syncdiff_jax.report.collection import Card, save_collection_page, thumbnail
from syncdiff_jax.results import showing
from tests.results.made import figure, made_match, moved, similarity

MARKUP = (
    '</title></b><img src=x onerror="window.ran=1"></script><script>window.ran=1</script> $data &amp;.obj'
)


def pixels(page, name):
    return np.asarray(Image.open(io.BytesIO(page.locator(name).screenshot())).convert("RGB"), int)


def painted(page, name):
    return np.ptp(pixels(page, name), axis=2) > 30


def overlap(first, second):
    return (first & second).sum() / (first | second).sum()


@pytest.mark.parametrize("kind", ["mesh", "point cloud", "simplified"])
def test_the_viewer_shows_matches_and_keeps_names_as_text(visit, tmp_path, monkeypatch, kind):
    source = Mesh(figure(700).vertices, figure(700).faces[: 0 if kind == "point cloud" else None])
    if kind == "simplified":
        monkeypatch.setattr(showing, "_MOST_DRAWN", 0)
    found = made_match(source, max_vertices=600 if kind == "simplified" else 1000)
    replace(found, warning=MARKUP, _source=replace(found._source, name=MARKUP)).save(tmp_path)
    page = visit(tmp_path / "viewer.html")

    assert page.text_content("#source-name") == MARKUP
    assert page.text_content("#caption") == f"Quality 0.90: {MARKUP}"
    assert page.title().startswith(MARKUP)
    assert not page.is_visible("#landmarks")
    for name, answers in (("source", found.source_to_target), ("target", found.target_to_source)):
        rows, columns = np.nonzero(painted(page, f"#{name}"))
        assert len(rows) > 5000
        page.hover(f"#{name}", position={"x": int(columns[len(rows) // 2]), "y": int(rows[len(rows) // 2])})
        vertex, shown = map(int, re.findall(r"vertex (\d+)", page.text_content("#status")))
        assert page.text_content("#status").startswith(name)
        assert shown == answers[vertex]
        assert page.locator(".marker:visible").count() == 2

    before = painted(page, "#source")
    page.mouse.wheel(0, 400)
    page.wait_for_timeout(300)
    assert painted(page, "#source").sum() < 0.6 * before.sum()
    page.click("#reset")
    page.mouse.move(300, 300)
    page.mouse.down()
    page.mouse.move(450, 300)
    page.mouse.up()
    assert (painted(page, "#source") != before).sum() > 0.3 * before.sum()


def test_the_viewer_morphs_a_mirrored_source_with_its_landmarks_and_colours_it(visit, tmp_path):
    points = np.vstack([figure(700).vertices[[5, 300]], [np.nan] * 3])
    names, transform = (MARKUP, "", "missing"), similarity(mirrored=True)
    landmarks = Landmarks(points, names), Landmarks(moved(points, transform), names)
    made_match(mirrored=True, landmarks=landmarks).save(tmp_path)
    page = visit(tmp_path / "viewer.html")

    def gap_between_landmarks():
        pins = page.eval_on_selector_all(
            ".landmark", "all => all.map(pin => [pin.offsetLeft, pin.offsetTop])"
        )
        return np.abs(np.subtract(pins[:2], pins[2:])).max()

    assert page.locator(".landmark").all_text_contents() == [MARKUP, "2"] * 2
    target = painted(page, "#target")
    assert (
        overlap(painted(page, "#source")[:, ::-1], target) > 0.8 > overlap(painted(page, "#source"), target)
    )
    assert gap_between_landmarks() > 10
    page.fill("#morph", "1")
    assert overlap(painted(page, "#source"), target) > 0.8
    assert gap_between_landmarks() <= 1
    page.uncheck("#landmarks")
    assert page.locator(".landmark:visible").count() == 0

    # The made confidence runs from 0 to 1, and the made registration is a similarity.
    for measure, has_red in (("confidence", True), ("deformation", False)):
        page.select_option("#colouring", measure)
        assert ((pixels(page, "#source") @ [1, 0, -1] > 30).sum() > 1000) == has_red
    page.select_option("#colouring", "distance")
    assert page.text_content("#best") == "0"
    assert 0.5 < float(page.text_content("#worst")) < 5


def test_the_collection_page_puts_the_worst_first_and_keeps_names_as_text(visit, tmp_path):
    picture = thumbnail(figure(700), size=64)
    cards = [
        Card("good", picture, 0.95, route="direct"),
        Card("poor", picture, 0.7),
        Card(MARKUP, picture, 0.8, warning=MARKUP, route=MARKUP),
    ]
    scores = np.array([[-2, 0, 0], [1, 1, 0], [1, -1, 0.1]])
    save_collection_page(
        tmp_path / "page.html", MARKUP, cards, [(MARKUP, MARKUP)], scores, [0.75, 0.24, 0.01]
    )
    page = visit(tmp_path / "page.html")

    assert page.title() == f"Registered to {MARKUP}"
    assert page.locator("figure b").all_text_contents() == [MARKUP, "poor", "good"]
    assert page.locator("figure.doubtful div").all_text_contents() == ["quality 0.80", MARKUP, MARKUP]
    assert page.text_content("#failed li") == f"{MARKUP}: {MARKUP}"
    assert page.eval_on_selector_all("img", "all => all.map(image => image.naturalWidth)") == [64] * 3
    dots = page.locator("svg").first.locator("circle")
    assert dots.all_text_contents() == ["good", "poor", MARKUP]
    good, poor, _ = (dot.bounding_box() for dot in dots.all())
    assert poor["x"] - good["x"] == pytest.approx(3 * (good["y"] - poor["y"]), abs=1)
    assert "PC 1 (75% of the variance)" in page.text_content("svg")
    dots.nth(1).click()
    assert page.text_content("figure:target b") == "poor"


@pytest.mark.parametrize(("count", "components", "dots"), [(0, 0, 0), (1, 0, 0), (2, 1, 2)])
def test_a_tiny_collection_has_a_page(visit, tmp_path, count, components, dots):
    cards = [Card("one", thumbnail(figure(700), size=32), 1.0)] * count
    save_collection_page(tmp_path / "page.html", "a", cards, scores=np.zeros((count, components)))
    page = visit(tmp_path / "page.html")
    assert (page.locator("figure").count(), page.locator("circle").count()) == (count, dots)


def test_a_collections_pictures_are_in_memory_one_at_a_time(tmp_path):
    (picture := tmp_path / "picture.png").write_bytes(bytes(30_000))
    tracemalloc.start()
    save_collection_page(tmp_path / "page.html", "a", [Card("one", picture, 1.0)] * 200)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert (tmp_path / "page.html").stat().st_size > 200 * 40_000 > 10 * peak
