"""`match` without flags on every pair of every kind of shape, beside pyFM. Each source is moved at random."""

import os
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

from baselines.classical import pyfm
from harness import parser, recorded, report
from scoring import Specimen, is_mirrored, moved, pair_names, registered_figures, specimen

from syncdiff_jax import Mesh, match


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("kinds", type=Path, nargs="+", metavar="KIND", help="such as wild/* and FAUST_r")
    flags.add_argument("--methods", nargs="+", choices=_METHODS, default=["ours"])
    flags.add_argument("--first", type=int, metavar="N", help="only so many pairs of each kind")
    options = flags.parse_args()
    # Methods that are not run keep their records.
    rows = recorded(options.json).get("pairs", {})
    for kind in options.kinds:
        for names in pair_names(kind)[: options.first]:
            source, target = (specimen(kind, name) for name in names)
            label = f"{kind.name} {' '.join(names)}"
            row = rows.setdefault(label, {})
            row["mirrored"] = is_mirrored(kind, *names)
            for method in options.methods:
                row[method] = _METHODS[method](moved(source.mesh, label), source, target)
                print(label, method, row[method], file=sys.stderr, flush=True)
            report({"pairs": rows}, options.json, quietly=True)
    report({"pairs": rows}, options.json)


def _ours(given: Mesh, source: Specimen, target: Specimen) -> dict:
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, SYNCDIFF_CACHE=cache):
        started, found = time.process_time(), match(given, target.mesh)
        seconds = time.process_time() - started
    return {
        "error": target.error(found.source_to_target[source.truth]),
        "cpu_seconds": seconds,
        "quality": found.quality,
        "warned": bool(found.warning),
        "mirrored": found.mirrored,
        "method": found.method,
        "points": len(source.truth),
        "called_absent": int((found.source_overlap[source.truth] <= 0.5).sum()),
        **registered_figures(source, target, found.registered_mesh),
    }


def _pyfm(given: Mesh, source: Specimen, target: Specimen) -> dict:
    return {"error": target.error(pyfm(given, target.mesh)[source.truth])}


_METHODS = {"ours": _ours, "pyfm": _pyfm}

if __name__ == "__main__":
    main()
