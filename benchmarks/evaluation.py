"""Times the evaluation of FAUST's 400 test pairs beside URSSM's pair-by-pair procedure, with its weights.

Each of our two backends is timed whole: reading, compiling, both directions,
geodesics, smoothness and pictures. URSSM's time is that of its maps alone, since it reads its errors from
distance tables that it makes beforehand.
"""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from harness import check_reference, parser, report, seconds_of

import syncdiff_jax
from syncdiff_jax.data.loaded import with_few_pairs
from syncdiff_jax.data.preparing import Preparation, prepare_entries, preprocess
from syncdiff_jax.data.splits import find_split
from syncdiff_jax.evaluation.metrics import score
from syncdiff_jax.evaluation.prediction import Prediction, predict
from syncdiff_jax.geometry.memory import Memory
from syncdiff_jax.runtime import tune_process
from syncdiff_jax.training.config.resolve import inference_of


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--data", required=True, metavar="FAUST_r")
    flags.add_argument("--weights", required=True, metavar="FILE.pth")
    flags.add_argument("--reference", required=True, type=Path, metavar="PATH", help="a checkout of URSSM")
    flags.add_argument(
        "--pairs", type=int, default=400, help="run URSSM on this many pairs, and scale its time"
    )
    options = flags.parse_args()
    check_reference(flags, options.reference)
    from baselines.torch_steps import TorchShape
    from baselines.urssm_modules import UrssmStep

    tune_process()
    config = syncdiff_jax.load_config("faust", {"data.root": options.data})
    weights, split = syncdiff_jax.load_weights(options.weights), find_split("faust", options.data, "test")
    prepared = prepare_entries(split.entries, Preparation(), Memory(2))
    preprocess(prepared)
    few = with_few_pairs(split, options.pairs)
    pairs = [(x, y) for x, y in few.pairs.tolist()]

    reference = UrssmStep(options.reference, weights, [prepared[0].operators, prepared[1].operators])
    shapes = [TorchShape(shape.operators) for shape in prepared]
    for shape in shapes:  # Fills its cache of operators.
        reference.encode(shape, training=False)
    theirs: list[np.ndarray] = []

    def run_reference(some: list[tuple[int, int]]) -> float:
        return seconds_of(
            lambda: theirs.extend(reference.match(shapes[x], shapes[y]).numpy() for x, y in some)
        )

    # Half before ours and half after, so that a drift in the machine's speed falls on both.
    metrics, seconds = {}, {}
    their_seconds = run_reference(pairs[: len(pairs) // 2])

    def run_ours(backend: str) -> None:
        config.eval.backend = backend
        with tempfile.TemporaryDirectory() as workdir:
            metrics[backend] = syncdiff_jax.evaluate(config, weights, workdir)["geodesic_error_x100"]

    for backend in ("jax", "numpy"):
        seconds[backend] = seconds_of(partial(run_ours, backend))
    seconds["urssm"] = (
        (their_seconds + run_reference(pairs[len(pairs) // 2 :])) * len(split.pairs) / len(pairs)
    )

    ours = predict(inference_of(config), weights, prepared, pairs)
    same_pairs = {"numpy": ours, "urssm": [Prediction(p, None, p) for p in theirs]}
    figures = {
        "seconds": seconds,
        "speedup": {backend: seconds["urssm"] / seconds[backend] for backend in metrics},
        "geodesic_error_x100": metrics,
        "urssm_pairs": len(pairs),
        "error_x100_on_those": {
            name: score(few, prepared, dict(enumerate(maps)), 0.1).summary()["geodesic_error_x100"]
            for name, maps in same_pairs.items()
        },
        "same_vertex_share": float(
            np.mean([np.mean(p == own.y_to_x) for p, own in zip(theirs, ours, strict=True)])
        ),
    }
    report(figures, options.json)


if __name__ == "__main__":
    main()
