"""`syncdiff match` on every pair of every kind of shape, beside an earlier release and pyFM.

Each source is moved at random. The commands take turns, each with an empty cache, and are timed whole.
"""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from baselines.classical import pyfm
from harness import parser, report, run_syncdiff
from scoring import Specimen, is_mirrored, moved, pair_names, registered_figures, specimen

from syncdiff_jax import Mesh, load_mesh, save_mesh


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("kinds", type=Path, nargs="+", metavar="KIND", help="such as wild/* and FAUST_r")
    flags.add_argument(
        "--methods", nargs="+", choices=("ours", "released", "released_fit", "pyfm"), default=["ours"]
    )
    flags.add_argument("--released", type=Path, metavar="DIR", help="a checkout of the earlier release")
    flags.add_argument("--first", type=int, metavar="N", help="only so many pairs of each kind")
    options = flags.parse_args()
    # Methods that are not run keep their records.
    rows = json.loads(options.json.read_text())["pairs"] if options.json and options.json.exists() else {}
    for kind in options.kinds:
        for names in pair_names(kind)[: options.first]:
            source, target = (specimen(kind, name) for name in names)
            label = f"{kind.name} {' '.join(names)}"
            row = rows.setdefault(label, {})
            row |= {
                "mirrored": is_mirrored(kind, *names),
                "vertices": max(len(s.mesh.vertices) for s in (source, target)),
            }
            for method in options.methods:
                row[method] = _measured(method, moved(source.mesh, label), source, target, options.released)
                print(label, method, row[method], file=sys.stderr, flush=True)
    report({"pairs": rows}, options.json)


def _measured(method: str, given: Mesh, source: Specimen, target: Specimen, released: Path) -> dict:
    if method == "pyfm":
        started, found = time.perf_counter(), pyfm(given, target.mesh)
        return {"seconds": time.perf_counter() - started, "error": target.error(found[source.truth])}
    with tempfile.TemporaryDirectory() as name:
        folder, flags = Path(name), ["--fit"] * method.endswith("fit")
        save_mesh(folder / "source.ply", given)
        command: Sequence = [
            "match",
            folder / "source.ply",
            target.path.resolve(),
            "--out",
            folder / "out",
            *flags,
        ]
        try:
            output, seconds, _ = run_syncdiff(
                command, folder / "cache", None if method == "ours" else released
            )
        except subprocess.CalledProcessError:
            return {"refused": True}
        stored = np.load(folder / "out" / "match.npz")
        figures = {
            "error": target.error(stored["source_to_target"][source.truth]),
            "seconds": seconds,
            "quality": float(stored["quality"]),
            "warned": any(line.startswith("warning") for line in output.splitlines()),
        }
        if method == "ours":
            figures |= {"mirrored": bool(stored["mirrored"]), "method": str(stored["method"])}
            figures |= registered_figures(source, target, load_mesh(folder / "out" / "registered.ply"))
        return figures


if __name__ == "__main__":
    main()
