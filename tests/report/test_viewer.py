import io
import re
import shutil

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import sync_playwright

from syncdiff_jax import Mesh
from syncdiff_jax.figures import make_figure
from syncdiff_jax.report import plot_pck, save_preview, save_viewer

MARKUP = (
    '</title></b><img src=x onerror="window.ran=1"></script><script>window.ran=1</script> $data &amp;.obj'
)
_QUIET = ["--disable-background-networking", "--disable-component-update", "--enable-unsafe-swiftshader"]


@pytest.fixture(scope="module")
def browser():
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if path is None:
        pytest.skip("needs Chromium on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=_QUIET)


@pytest.mark.parametrize("cloud", [False, True], ids=["mesh", "point cloud"])
def test_the_page_works_offline_and_keeps_names_as_text(browser, tmp_path, cloud):
    source = make_figure(0, 800).mesh
    order = np.random.default_rng(0).permutation(len(source.vertices))
    matches, confidence = np.argsort(order), np.zeros(len(order))
    target = Mesh(source.vertices[order], matches[source.faces][: 0 if cloud else None])
    save_viewer(tmp_path / "page.html", source, target, matches, order, confidence, MARKUP, "b.obj", MARKUP)
    page, requests, errors = browser.new_context(offline=True).new_page(), [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", errors.append)
    page.goto((tmp_path / "page.html").as_uri())

    assert page.text_content("#source-name") == page.text_content("#caption") == MARKUP
    assert page.title().startswith(MARKUP)
    assert page.evaluate("window.ran") is None

    def painted(name):
        pixels = np.asarray(Image.open(io.BytesIO(page.locator(name).screenshot())).convert("RGB"), int)
        return np.ptp(pixels, axis=2) > 30

    for name, answers in (("source", matches), ("target", order)):
        rows, columns = np.nonzero(painted(f"#{name}"))
        assert len(rows) > 5000
        page.hover(f"#{name}", position={"x": int(columns[len(rows) // 2]), "y": int(rows[len(rows) // 2])})
        vertex, shown = map(int, re.findall(r"vertex (\d+)", page.text_content("#status")))
        assert page.text_content("#status").startswith(name)
        assert shown == answers[vertex]
        assert page.locator(".marker:visible").count() == 2

    before = painted("#source")
    page.mouse.wheel(0, 400)
    page.wait_for_timeout(300)
    assert painted("#source").sum() < 0.6 * before.sum()
    page.click("#reset")
    page.mouse.move(300, 300)
    page.mouse.down()
    page.mouse.move(450, 300)
    page.mouse.up()
    assert (painted("#source") != before).sum() > 0.3 * before.sum()
    assert (len(requests), errors) == (1, [])


def test_pictures_take_any_name(tmp_path):
    mesh, name = make_figure(0, 400).mesh, "_$\\frac{$ 形\udcff"
    save_preview(tmp_path / "preview.png", mesh, mesh, np.arange(len(mesh.vertices)), name, MARKUP)
    plot_pck(tmp_path / "pck.png", [0, 1], {name: [0, 1]}, name)
    assert all(np.asarray(Image.open(path)).std() > 10 for path in tmp_path.glob("*.png"))
