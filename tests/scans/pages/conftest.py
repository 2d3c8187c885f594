import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

_QUIET = ["--disable-background-networking", "--disable-component-update", "--enable-unsafe-swiftshader"]


@pytest.fixture(scope="module")
def tab():
    """One for all of a file's tests, since software WebGL is slow to start."""
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if path is None:
        pytest.skip("needs Chromium on the PATH")
    expect.set_options(timeout=30_000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=_QUIET)
        yield browser.new_context(offline=True, has_touch=True).new_page()
        browser.close()


@pytest.fixture
def visit(tab):
    """Opens a page offline, and checks that it asked for nothing else and ran nobody's markup."""
    requests, errors = [], []
    listeners = {
        "request": lambda request: requests.append(request.url),
        "pageerror": lambda e: errors.append(e),
    }

    def opened(path, width=900, height=560):
        tab.set_viewport_size({"width": width, "height": height})
        tab.goto(path.as_uri())
        return tab

    for event, listener in listeners.items():
        tab.on(event, listener)
    yield opened
    for event, listener in listeners.items():
        tab.remove_listener(event, listener)
    assert tab.evaluate("window.ran") is None
    assert (len(requests), errors) == (1, [])
