"""Times the evaluation of FAUST's 400 test pairs with both backends, once every cache is warm.

Each is timed whole: reading, both directions, geodesics, smoothness and pictures. With --adapt, it instead
compares exact and sampled test-time adaptation on 20 pairs of SHREC'19.
"""

import csv
import statistics
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

from harness import interleaved, parser, report

from syncdiff_jax import evaluate, load_config
from syncdiff_jax.io.sheets import markdown_table
from syncdiff_jax.runtime import tune_process

_ERROR = "geodesic_error_x100"
_BACKENDS = {backend: {"eval.backend": backend} for backend in ("numpy", "jax")}


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--data", default="data", metavar="DIR", help="holds FAUST_r or SHREC19_r")
    flags.add_argument("--weights", default="humans", help="(default: %(default)s)")
    flags.add_argument("--adapt", type=int, metavar="SAMPLES", help="those of sampled adaptation")
    flags.add_argument("--rounds", type=int, default=1)
    options = flags.parse_args()
    tune_process()
    setting, ways = "faust", _BACKENDS
    scores: dict[str, dict[str, float]] = {}
    if options.adapt:
        ways = {
            "exact": {},
            "sampled": {"eval.adapt_samples": options.adapt},
            "none": {"eval.adapt_steps": 0},
        }
        setting, ways = "shrec19", {name: changes | {"eval.max_pairs": 20} for name, changes in ways.items()}

    def run(name: str, **more: Any) -> None:
        config = load_config(setting, {"data.root": options.data, **ways[name], **more})
        with tempfile.TemporaryDirectory() as workdir:
            metrics = evaluate(config, options.weights, workdir)
            pairs = csv.DictReader(Path(workdir, "pairs.csv").read_text().splitlines())
            median = statistics.median(float(pair[_ERROR]) for pair in pairs)
        scores[name] = {_ERROR: metrics[_ERROR], "median_pair": median, "auc": metrics["auc"]}

    for name in ways:
        run(name, **({"eval.max_pairs": 1} if options.adapt and name != "none" else {}))
    seconds = interleaved({name: partial(run, name) for name in ways}, options.rounds)
    report({"seconds": seconds, "scores": scores}, options.json, quietly=True)
    first = seconds[next(iter(ways))]
    rows = [
        [name, *(f"{score:.4f}" for score in scores[name].values()), f"{taken:.1f}", f"{taken / first:.2f}"]
        for name, taken in seconds.items()
    ]
    print(markdown_table(["", "Error ×100", "Median pair", "AUC", "Seconds", "Times the first"], rows))


if __name__ == "__main__":
    main()
