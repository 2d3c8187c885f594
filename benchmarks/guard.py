"""Trains each shipped recipe anew, and fails unless it scores within the spread of its recorded runs."""

import argparse
import json
import sys
from pathlib import Path
from tempfile import mkdtemp

from pages.runs import GUARDED
from results import RECORD, run

# Each figure, and the sign that makes more of it worse.
_FIGURES = {"unrefined_geodesic_error_x100": 1, "overlap_iou_x100": -1}
# A few runs can agree by chance, and one has no spread at all.
_LEAST_SPREAD = 0.03


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--only", nargs="+", default=list(GUARDED), choices=GUARDED, metavar="RECIPE")
    flags.add_argument("--data", default="data", metavar="DIR", help="holds FAUST_r, SCAPE_r and the others")
    flags.add_argument("--runs", type=Path, metavar="DIR", help="to resume in; by default a new folder")
    options, record = flags.parse_args(), json.loads(RECORD.read_text())
    runs, verdicts = options.runs or Path(mkdtemp(prefix="guard-", dir=".")), []
    for recipe in options.only:
        anew, recorded = GUARDED[recipe]
        for name in anew:
            metrics = run(name, options.data, runs)
        for figure in (figure for figure in _FIGURES if figure in record[recorded[0]]):
            sign = _FIGURES[figure]
            limit = sign * _worst_allowed([sign * record[name][figure] for name in recorded])
            holds = sign * metrics[figure] <= sign * limit
            verdicts.append(holds)
            print("ok" if holds else "FAILED", f"{recipe}: {figure} {metrics[figure]:.2f}, limit {limit:.2f}")
    sys.exit(0 if all(verdicts) else f"{verdicts.count(False)} of {len(verdicts)} figures failed; see {runs}")


def _worst_allowed(values: list[float]) -> float:
    return max(values) + max(max(values) - min(values), _LEAST_SPREAD * abs(max(values)))


if __name__ == "__main__":
    main()
