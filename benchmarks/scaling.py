"""Time and peak memory of the exact step by vertex count and batch size, each in a process of its own."""

import json

from harness import interleaved, parser, report, run_child, seconds_of
from jax_step import JaxStep, figure_operators

from syncdiff_jax.encoder.weights import Architecture, random_weights
from syncdiff_jax.runtime import tune_process

_CASES = [
    "1000x1",
    "1000x2",
    "1000x4",
    "5000x1",
    "5000x2",
    "5000x4",
    "12000x1",
    "50000x1",
]
_LONG_SECONDS = 5


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--cases", nargs="+", default=_CASES, metavar="VERTICESxBATCH")
    flags.add_argument("--one", metavar="VERTICESxBATCH", help="time one case in this process")
    options = flags.parse_args()
    if options.one:
        print(json.dumps(_measure(*map(int, options.one.split("x")))))
        return
    rows = []
    for case in options.cases:
        output, _, peak = run_child([__file__, "--one", case])
        rows.append(json.loads(output) | {"peak_gb": peak})
        print(rows[-1], flush=True)
    report({"cases": rows}, options.json)


def _measure(vertices: int, batch: int) -> dict[str, float]:
    tune_process()
    pair = [figure_operators(seed, vertices) for seed in (0, 1)]
    step = JaxStep(random_weights(Architecture(), seed=0), pair, batch)
    step.compile()
    # In a long step, the first run's page faults hardly count.
    seconds = seconds_of(step)
    if seconds < _LONG_SECONDS:
        seconds = interleaved({"step": step}, 3)["step"]
    return {"vertices": vertices, "batch": batch, "seconds": seconds, "working_memory_gb": step.working_gb}


if __name__ == "__main__":
    main()
