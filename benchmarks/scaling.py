"""Time and peak memory of the exact step by vertex count and batch size.

Memory is measured in a process for each case. The quick cases are then timed in turns, in one process.
"""

import json

from harness import interleaved, parser, report, run_child, seconds_of
from jax_step import JaxStep, figure_operators

from syncdiff_jax.encoder.weights import Architecture, random_weights
from syncdiff_jax.runtime import tune_process

_CASES = ["1000x1", "1000x2", "1000x4", "5000x1", "5000x2", "5000x4", "12000x1", "50000x1"]
# For each pair. In so long a step, the first run's page faults hardly count.
_LONG_SECONDS = 20


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--cases", nargs="+", default=_CASES, metavar="VERTICESxBATCH")
    flags.add_argument("--rounds", type=int, default=7)
    flags.add_argument("--one", metavar="VERTICESxBATCH", help="take one step in this process")
    options = flags.parse_args()
    tune_process()
    if options.one:
        step = _compiled(options.one)
        print(
            json.dumps(
                {
                    "seconds": seconds_of(step),
                    "working_memory_gb": step.working_gb,
                    "batching": step.settings.execution.batching,
                }
            )
        )
        return
    rows = {}
    for case in options.cases:
        output, _, peak = run_child([__file__, "--one", case])
        vertices, batch = _sizes(case)
        rows[case] = {"vertices": vertices, "batch": batch, **json.loads(output), "peak_gb": peak}
    quick = [case for case, row in rows.items() if row["seconds"] < _LONG_SECONDS * row["batch"]]
    for case, seconds in interleaved({case: _compiled(case) for case in quick}, options.rounds).items():
        rows[case]["seconds"] = seconds
    report({"cases": list(rows.values())}, options.json)


def _sizes(case: str) -> tuple[int, int]:
    vertices, batch = map(int, case.split("x"))
    return vertices, batch


def _compiled(case: str) -> JaxStep:
    vertices, batch = _sizes(case)
    pair = [figure_operators(seed, vertices) for seed in (0, 1)]
    step = JaxStep(random_weights(Architecture(), seed=0), pair, batch)
    step.compile()
    return step


if __name__ == "__main__":
    main()
