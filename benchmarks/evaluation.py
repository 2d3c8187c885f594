"""Times the evaluation of FAUST's 400 test pairs beside URSSM's pair-by-pair procedure, with its weights.

Ours is timed whole: reading, compiling, both directions, geodesics, smoothness and pictures. URSSM's time
is that of its maps alone, since it reads its errors from distance tables that it makes beforehand.
"""

import tempfile
from pathlib import Path

import numpy as np
from baselines.torch_steps import TorchShape
from baselines.urssm_modules import UrssmStep
from harness import parser, report, seconds_of

import syncdiff_jax
from syncdiff_jax.config.resolve import inference_of
from syncdiff_jax.data.preparing import Preparation, prepare_entries, preprocess
from syncdiff_jax.data.splits import find_split
from syncdiff_jax.evaluation.metrics import score
from syncdiff_jax.geometry.memory import Memory
from syncdiff_jax.inference.prediction import Prediction, predict
from syncdiff_jax.runtime import tune_process


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--data", required=True, metavar="FAUST_r")
    flags.add_argument("--weights", required=True, metavar="FILE.pth")
    flags.add_argument("--reference", required=True, type=Path, metavar="PATH", help="a checkout of URSSM")
    flags.add_argument(
        "--pairs", type=int, default=400, help="run URSSM on this many pairs, and scale its time"
    )
    options = flags.parse_args()
    tune_process()
    config = syncdiff_jax.load_config("faust", {"data.root": options.data})
    weights, split = syncdiff_jax.load_weights(options.weights), find_split("faust", options.data, "test")
    prepared = prepare_entries(split.entries, Preparation(), Memory(2))
    preprocess(prepared)
    chosen = sorted(np.random.default_rng(0).permutation(len(split.pairs))[: options.pairs].tolist())
    pairs = [(x, y) for x, y in split.pairs[chosen].tolist()]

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
    metrics = {}
    their_seconds = run_reference(pairs[: len(pairs) // 2])
    with tempfile.TemporaryDirectory() as workdir:
        our_seconds = seconds_of(lambda: metrics.update(syncdiff_jax.evaluate(config, weights, workdir)))
    their_seconds = (their_seconds + run_reference(pairs[len(pairs) // 2 :])) * len(split.pairs) / len(pairs)

    ours = predict(inference_of(config), weights, prepared, pairs)
    same_pairs = {
        "jax": ours,
        "urssm": [Prediction(p, own.x_to_y, p) for p, own in zip(theirs, ours, strict=True)],
    }
    figures = {
        "seconds": {"jax": our_seconds, "urssm": their_seconds},
        "speedup": their_seconds / our_seconds,
        "geodesic_error_x100": metrics["geodesic_error_x100"],
        "urssm_pairs": len(pairs),
        "error_x100_on_those": {
            name: score(split, prepared, chosen, dict(enumerate(maps)), 0.1).summary()["geodesic_error_x100"]
            for name, maps in same_pairs.items()
        },
        "same_vertex_share": float(
            np.mean([np.mean(p == own.y_to_x) for p, own in zip(theirs, ours, strict=True)])
        ),
    }
    report(figures, options.json)


if __name__ == "__main__":
    main()
