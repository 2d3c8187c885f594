"""The page of `register` on many specimens: its size, the cost of writing it, and how soon it opens."""

import shutil
import statistics
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
from harness import parser, report
from playwright.sync_api import sync_playwright

from syncdiff_jax.data.figures import make_figure
from syncdiff_jax.geometry.surface import Surface, untouched_surface
from syncdiff_jax.io.landmarks import Landmarks
from syncdiff_jax.scans.pages.scan import Scan, lightened
from syncdiff_jax.scans.pages.study_page import MOST_MODES, Specimen, Variation, collection_page

LANDMARKS = 50
ALL_IN_SIGHT_ARE_DRAWN = "() => thumbnails.drawn.size && thumbnails.drawn.size >= thumbnails.inSight.size"


def page_of(template: Surface, count: int) -> bytes:
    """Every specimen has a scan with as many vertices as a page ever draws."""
    rng, points, (light, _) = np.random.default_rng(0), template.mesh.vertices, lightened(template)
    stretches, deviations = rng.normal(size=(MOST_MODES, 3, 3)), 0.05 / np.arange(1, MOST_MODES + 1)

    def specimen(index: int) -> Specimen:
        scores = deviations * rng.normal(size=MOST_MODES)
        stretch = np.eye(3) + np.tensordot(scores, stretches, 1)
        scan = Scan(
            light.vertices @ stretch, light.faces, light.vertices, np.zeros(len(light.vertices), bool)
        )
        landmarks = Landmarks(points[:: len(points) // LANDMARKS][:LANDMARKS] @ stretch)
        return Specimen(
            f"body {index}", points @ stretch, rng.random(), landmarks=landmarks, scores=scores, scan=scan
        )

    variation = Variation(points, points @ stretches, deviations**2)
    return collection_page("body", template, map(specimen, range(count)), variation)


def writing(template: Surface, count: int) -> dict[str, float]:
    started = time.process_time()
    size = len(page_of(template, count))
    seconds = time.process_time() - started
    tracemalloc.start()
    page_of(template, count)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return {"megabytes": size / 1e6, "cpu_seconds": seconds, "peak_megabytes": peak / 1e6}


def opening(path: Path, chromium: str) -> tuple[float, float, float]:
    """Seconds until the page answers, and until every picture in sight is drawn, in a new browser.

    Last are the CPU seconds of all its processes, which a busy machine changes little.
    """
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=["--enable-unsafe-swiftshader"])
        page, session = browser.new_context(offline=True).new_page(), browser.new_browser_cdp_session()

        def cpu_seconds() -> float:
            return sum(each["cpuTime"] for each in session.send("SystemInfo.getProcessInfo")["processInfo"])

        used, started = cpu_seconds(), time.perf_counter()
        page.goto(path.as_uri(), timeout=120_000)
        loaded = time.perf_counter()
        page.wait_for_function(ALL_IN_SIGHT_ARE_DRAWN, polling=50, timeout=120_000)
        page.screenshot()
        return loaded - started, time.perf_counter() - started, cpu_seconds() - used


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--written", type=int, nargs="+", default=[100, 200, 400], metavar="SPECIMENS")
    flags.add_argument("--opened", type=int, default=200, metavar="SPECIMENS")
    flags.add_argument("--rounds", type=int, default=3)
    flags.add_argument("--chromium", default=shutil.which("chromium"))
    options, template = flags.parse_args(), untouched_surface(make_figure(0, 5000).mesh)
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "index.html").write_bytes(page_of(template, options.opened))
        times = [opening(path, options.chromium) for _ in range(options.rounds)]
    loaded, drawn, cpu = map(statistics.median, zip(*times, strict=True))
    opened = {
        "specimens": options.opened,
        "loaded_seconds": loaded,
        "drawn_seconds": drawn,
        "cpu_seconds": cpu,
    }
    report(
        {"opened": opened, "written": {count: writing(template, count) for count in options.written}},
        options.json,
    )


if __name__ == "__main__":
    main()
