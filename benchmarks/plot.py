"""Draws the picture of `docs/performance.md` from the JSON files of four benchmarks."""

import argparse
import json
from pathlib import Path

from matplotlib.figure import Figure

_OURS, _OTHERS = "#2563eb", "#98a2b3"


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument(
        "folder", type=Path, help="holds step_time, scaling, evaluation and preprocessing.json"
    )
    flags.add_argument("picture", type=Path)
    options = flags.parse_args()
    step, scaling, evaluation, preprocessing = (
        json.loads((options.folder / f"{name}.json").read_text())
        for name in ("step_time", "scaling", "evaluation", "preprocessing")
    )
    figure = Figure(figsize=(11, 5.6), dpi=100, layout="constrained")
    panels = figure.subplot_mosaic("aabbcc;dddeee")
    bars = {
        "a": ("An exact step", step["seconds_per_step"]),
        "b": ("Evaluating 400 pairs", evaluation["seconds"]),
        "c": (f"Preprocessing {preprocessing['meshes']} meshes", preprocessing["seconds"]),
    }
    for key, (title, seconds) in bars.items():
        colours = [_OURS if name.startswith(("jax", "numpy", "scipy")) else _OTHERS for name in seconds]
        drawn = panels[key].barh(list(seconds), list(seconds.values()), color=colours)
        panels[key].bar_label(drawn, fmt="%.3g", padding=3)
        panels[key].set(title=title, xlabel="seconds", xmargin=0.18)
        panels[key].invert_yaxis()
    for key, column, label in (("d", "seconds", "seconds for a step"), ("e", "peak_gb", "peak memory, GB")):
        for batch in sorted({row["batch"] for row in scaling["cases"]}):
            points = [(row["vertices"], row[column]) for row in scaling["cases"] if row["batch"] == batch]
            panels[key].plot(*zip(*points, strict=True), "o-", label=f"batch of {batch}")
        panels[key].set(xscale="log", xlabel="vertices", ylabel=label)
        panels[key].legend(frameon=False)
    panels["d"].set_yscale("log")
    panels["e"].set_ylim(bottom=0)
    for axes in panels.values():
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(options.picture)


if __name__ == "__main__":
    main()
