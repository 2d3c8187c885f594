"""`syncdiff register` on a kind's meshes beside one `match` for each, and its time and memory on more."""

import json
import os
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
from harness import parser, report, run_syncdiff
from scoring import moved, specimen

from syncdiff_jax import make_figure, save_mesh


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("kind", type=Path, nargs="?", metavar="KIND", help="such as wild/teeth")
    flags.add_argument("--counts", type=int, nargs="+", default=[], help="of small figures")
    options = flags.parse_args()
    figures = _beside_matches(options.kind.resolve()) if options.kind else {}
    for count in options.counts:
        for name, value in _costs(count).items():
            figures.setdefault(name, {})[count] = value
    report(figures, options.json)


def _beside_matches(kind: Path) -> dict:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        seconds = {
            "register": run_syncdiff(["register", kind, "--out", folder / "all"], folder / "one")[1],
            "match": 0.0,
        }
        record, errors = (
            json.loads((folder / "all" / "register.json").read_text()),
            {"register": [], "match": []},
        )
        template = specimen(kind, record["template"])
        for other in (name for name in record["names"] if name != record["template"]):
            target = specimen(kind, other)
            command = ["match", template.path, target.path, "--out", folder / "pair"]
            seconds["match"] += run_syncdiff(command, folder / "other")[1]
            for method, place in (("register", folder / "all" / other), ("match", folder / "pair")):
                errors[method].append(target.error(np.loadtxt(place / "map.txt", int)[template.truth]))
    means = {method: float(np.mean(each)) for method, each in errors.items()}
    return {"template": record["template"], "seconds": seconds, "error": means, "errors": errors}


def _costs(count: int) -> dict[str, float]:
    """Of the command and its workers together, on moved copies of eight figures."""
    with tempfile.TemporaryDirectory() as name:
        folder, figures = Path(name), [make_figure(seed, 700).mesh for seed in range(8)]
        for index in range(count):
            save_mesh(folder / "meshes" / f"{index}.ply", moved(figures[index % 8], str(index)))
        command = [
            sys.executable,
            "-m",
            "syncdiff_jax",
            "register",
            folder / "meshes",
            "--out",
            folder / "out",
        ]
        before, peak, cache = os.times(), 0, {"SYNCDIFF_CACHE": str(folder / "cache")}
        run = psutil.Popen(command, env=os.environ | cache, stdout=sys.stderr)
        while run.poll() is None:
            with suppress(psutil.NoSuchProcess):
                peak = max(peak, sum(each.memory_info().rss for each in (run, *run.children(recursive=True))))
            time.sleep(0.25)
        if run.returncode:
            raise SystemExit(f"register failed on {count} figures")
        return {"peak_gb": peak / 1e9, "cpu_seconds": sum(os.times()[2:4]) - sum(before[2:4])}


if __name__ == "__main__":
    main()
