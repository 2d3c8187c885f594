"""`compare`: from runs to a paper's tables and figures."""

import os
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from syncdiff_jax.errors import InputError
from syncdiff_jax.evaluation.figures import Curves, plot_pck, plot_textures
from syncdiff_jax.evaluation.runs import EXAMPLE_FILE, Run, by_method, check_same_pairs, pair_errors, read_run
from syncdiff_jax.evaluation.statistics import difference_interval
from syncdiff_jax.evaluation.tables import MEASURES, Row, as_latex, as_markdown
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.io.files import write_text
from syncdiff_jax.io.ownership import OutputFolder
from syncdiff_jax.io.reading import read_npz
from syncdiff_jax.io.sheets import save_csv

_CURVES, _TEXTURES = ("pck.png", "pck.pdf"), ("texture.png", "texture.pdf")


def compare(runs: Iterable[str | Path], out: str | Path) -> list[Row]:
    """Writes tables, PCK curves and a textured pair to `out`, and returns the rows of `table.csv`.

    There is a row for each method and test set. Runs that differ only in their seed make one, with their mean
    and standard deviation. `difference` is the mean over pairs of the error less that of the test set's first
    method. Its 95% interval covers the seeds and the test shapes.
    """
    sources = [runs] if isinstance(runs, str | os.PathLike) else runs
    by_set: defaultdict[str, list[Run]] = defaultdict(list)
    for run in {run.folder.resolve(): run for run in map(read_run, sources)}.values():
        by_set[run.test_set].append(run)
    if not by_set:
        raise InputError("there is no run to compare")
    for alike in by_set.values():
        check_same_pairs(alike)
    folder = OutputFolder(Path(out).expanduser(), "compare")
    folder.check(["table.md", "table.csv", "table.tex", *_CURVES, *_TEXTURES])
    methods, rows, panels = [by_method(alike) for alike in by_set.values()], [], []
    for name, labelled in zip(by_set, methods, strict=True):
        baseline = next(iter(labelled.values()))
        rows += [_row(label, seeds, baseline) for label, seeds in labelled.items()]
        shares = {label: [run.metrics["pck"]["shares"] for run in seeds] for label, seeds in labelled.items()}
        title = f"{len(baseline[0].errors)} pairs of {name}"
        panels.append(Curves(title, baseline[0].metrics["pck"]["thresholds"], shares))
    with folder.writing() as scratch:
        write_text(scratch / "table.md", as_markdown(rows))
        write_text(scratch / "table.tex", as_latex(rows))
        save_csv(
            scratch / "table.csv", list(rows[0]), [["" if v is None else v for v in r.values()] for r in rows]
        )
        plot_pck([scratch / name for name in _CURVES], panels)
        _save_textures(scratch, methods[0])
    return rows


def _row(label: str, seeds: list[Run], baseline: list[Run]) -> Row:
    def measured(names: Iterable[str]) -> Row:
        row: Row = {}
        for name in names:
            values = np.array([run.metrics.get(name) for run in seeds], float)
            is_known = not np.isnan(values).any()
            row[name] = float(values.mean()) if is_known else None
            row[f"{name}_std"] = float(values.std(ddof=1)) if is_known and len(values) > 1 else None
        return row

    row = {
        "method": label,
        "seeds": len(seeds),
        "pairs": len(seeds[0].errors),
        **measured(list(MEASURES)[:2]),
    }
    difference, interval = None, None
    if seeds is not baseline:
        ours, theirs = pair_errors(seeds), pair_errors(baseline)
        seeded = seeds[0].seed is not None, baseline[0].seed is not None
        difference = float(ours.mean() - theirs.mean())
        interval = difference_interval(ours, theirs, sorted(seeds[0].errors), seeded)
    low, high = interval or (None, None)
    row |= {"difference": difference, "difference_low": low, "difference_high": high}
    row |= {
        "test_shapes_trained_on": seeds[0].metrics.get("test_shapes_trained_on"),
        "test_set": seeds[0].test_set,
    }
    added = seeds[0].kind
    return row | measured(list(MEASURES)[2:]) | {"additions": "" if added == "paper" else ", ".join(added)}


def _save_textures(folder: Path, methods: dict[str, list[Run]]) -> None:
    """The first test pair under each method's first seed. Runs of earlier releases have no such map."""
    paths = {label: seeds[0].folder / EXAMPLE_FILE for label, seeds in methods.items()}
    examples = {label: read_npz(path) for label, path in paths.items() if path.is_file()}
    if first := next(iter(examples.values()), None):
        try:
            x, y = (Mesh(first[f"{side}_vertices"].astype(float), first[f"{side}_faces"]) for side in "xy")
            alike = {
                label: example["y_to_x"]
                for label, example in examples.items()
                if all(np.array_equal(example[name], first[name]) for name in ("x_faces", "y_faces"))
            }
        except KeyError as error:
            raise InputError(f"an {EXAMPLE_FILE} of these runs lacks {error}; evaluate again") from error
        plot_textures([folder / name for name in _TEXTURES], x, y, alike)
