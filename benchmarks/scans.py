"""`match` and `register` on users' kinds of shape. Without a case, it prints the manual's tables.

Each run is a row of `records/scans/CASE.csv`, written as soon as it ends. A run that has a row is not done
again, so delete the rows that are to be measured anew.
"""

import argparse
import csv
from itertools import islice
from pathlib import Path

from wild_shapes import pairs, people, studies
from wild_shapes.specimens import Row
from wild_shapes.tables import tables

from syncdiff_jax.io.sheets import save_csv
from syncdiff_jax.runtime import keep_freed_memory

_RECORDS = Path(__file__).parent / "records" / "scans"
_CASES = {
    case.__name__: case
    for case in (
        pairs.whole,
        pairs.cut,
        pairs.landmarks,
        pairs.pyfm,
        people.parts,
        people.hands,
        studies.references,
    )
}


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("case", nargs="?", choices=_CASES)
    flags.add_argument("kinds", type=Path, nargs="*", metavar="KIND", help="folders of wild/")
    flags.add_argument("--first", type=int, metavar="N", help="only so many runs of each kind")
    options = flags.parse_args()
    if not options.case:
        print(*tables({case: _recorded(case) for case in _CASES}).values(), sep="\n")
        return
    keep_freed_memory()
    rows = _recorded(options.case)
    for kind in options.kinds:
        for name, run in islice(_CASES[options.case](kind), options.first):
            if (kind.name, name) not in rows:
                rows[kind.name, name] = {key: float(f"{value:.4g}") for key, value in run().items()}
                print(kind.name, name, rows[kind.name, name], flush=True)
                columns = list(dict.fromkeys(key for row in rows.values() for key in row))
                cells = (
                    [*key, *(row.get(column, "") for column in columns)] for key, row in sorted(rows.items())
                )
                save_csv(_RECORDS / f"{options.case}.csv", ["kind", "run", *columns], cells)


def _recorded(case: str) -> dict[tuple[str, str], Row]:
    path = _RECORDS / f"{case}.csv"
    rows = csv.DictReader(path.read_text().splitlines() if path.exists() else [])
    return {
        (row.pop("kind"), row.pop("run")): {key: float(text) for key, text in row.items() if text}
        for row in rows
    }


if __name__ == "__main__":
    main()
