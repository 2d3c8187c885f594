"""Times the exact train step beside PyTorch baselines, on the same inputs and weights, taking turns."""

import importlib.util
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from harness import check_reference, interleaved, parser, report, seconds_of
from jax.flatten_util import ravel_pytree
from jax_step import JaxStep, figure_operators

from syncdiff_jax.core.smoothness import FUNCTIONS, MAX_TIME, random_functions
from syncdiff_jax.encoder.weights import Architecture, Weights, random_weights
from syncdiff_jax.geometry.operators import Operators
from syncdiff_jax.io.sheets import markdown_table
from syncdiff_jax.runtime import tune_process
from syncdiff_jax.training.step import pair_loss

_KEY_SEED, _TOLERANCE, _MATMUL_SIDE, _SAMPLES = 0, 2e-3, 3072, 1024
_LABELS = {
    "jax": "Ours, a single pair",
    "jax_mixed": "Ours, in mixed precision",
    "torch_tuned": "PyTorch, tuned",
    "torch_reference": "PyTorch, a port of URSSM",
    "urssm": "URSSM's own modules",
}


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--vertices", type=int, default=5000)
    flags.add_argument("--rounds", type=int, default=5)
    flags.add_argument(
        "--reference", type=Path, metavar="PATH", help="a checkout of URSSM, to time its modules too"
    )
    flags.add_argument("--mixed", action="store_true", help="also time the step in mixed precision")
    flags.add_argument("--batch", type=int, default=4, help="pairs in the vmapped step; 0 leaves it out")
    flags.add_argument("--no-torch", action="store_true", help="time only our step")
    flags.add_argument(
        "--no-compile", action="store_true", help="no torch.compile, which needs a C++ compiler"
    )
    options = flags.parse_args()
    if not options.no_torch and importlib.util.find_spec("torch") is None:
        print(
            'PyTorch is not installed, so only our step is timed. For the baselines: pip install ".[bench]"'
        )
        options.no_torch = True
    if options.reference:
        check_reference(flags, options.reference)
    tune_process()
    jax.config.update("jax_enable_compilation_cache", False)

    pair = [figure_operators(seed, options.vertices) for seed in (0, 1)]
    weights = random_weights(Architecture(), seed=0)
    vmapped = f"jax_vmap_of_{options.batch}_per_pair"
    ours = JaxStep(weights, pair)
    steps: dict[str, Any] = {"jax": ours}
    figures: dict[str, Any] = {"compile_seconds": seconds_of(ours.compile)}
    loss, gradient = _loss_and_gradient(ours, weights)
    losses = {"jax": loss}
    if options.mixed:
        steps["jax_mixed"] = JaxStep(weights, pair, mixed=True)
        losses["jax_mixed"], rounded = _loss_and_gradient(steps["jax_mixed"], weights)
        figures["mixed_gradient_error"] = float(np.linalg.norm(rounded - gradient) / np.linalg.norm(gradient))
    if not options.no_torch:
        from baselines.torch_steps import InOwnProcess, ReferenceStep, TunedStep

        steps["torch_reference"] = InOwnProcess(ReferenceStep, weights, pair)
        steps["torch_tuned"] = InOwnProcess(
            TunedStep, weights, pair, not options.no_compile, our_allocator=True
        )
        losses |= {
            name: _checked_loss(steps[name], ours, loss) for name in ("torch_reference", "torch_tuned")
        }
    if options.reference:
        from baselines.torch_steps import InOwnProcess
        from baselines.urssm_modules import UrssmStep

        theirs = replace(weights, architecture=Architecture(gradient_form="urssm"))
        steps["urssm"] = InOwnProcess(UrssmStep, options.reference, theirs, pair)
        losses["jax_urssm_form"] = _loss_and_gradient(ours, theirs)[0]
        losses["urssm"] = _checked_loss(steps["urssm"], ours, losses["jax_urssm_form"])

    square, product = jnp.ones((_MATMUL_SIDE, _MATMUL_SIDE)), jax.jit(jnp.matmul)
    steps["matmul"] = lambda: product(square, square).block_until_ready()
    interleaved(steps, 1)
    seconds = interleaved(steps, options.rounds)
    rate = 2 * _MATMUL_SIDE**3 / seconds.pop("matmul")
    sampled = {}
    if options.batch:
        # Last, and apart: taking turns with the vmapped step disturbs the heap that the single step reuses.
        seconds[vmapped] = _seconds_a_pair(weights, pair, options.batch, 0, options.rounds)
        for name, batch in (("jax", 1), (vmapped, options.batch)):
            sampled[name] = _seconds_a_pair(weights, pair, batch, _SAMPLES, 3 * options.rounds)
    figures |= {
        "seconds_per_step": seconds,
        "seconds_per_sampled_step": sampled,
        "speedup": {name: value / seconds["jax"] for name, value in seconds.items() if name != "jax"},
        "losses": losses,
        "vertices": [len(operators.mass) for operators in pair],
        "working_memory_gb": ours.working_gb,
        "step_gflop": ours.matmul_flops / 1e9,
        "matmul_gflops": rate / 1e9,
        "share_of_matmul_rate": ours.matmul_flops / seconds["jax"] / rate,
    }
    report(figures, options.json, quietly=True)
    labels = _LABELS | {vmapped: f"Ours, a vmapped batch of {options.batch}"}
    for title, times in ((f"{options.vertices:,} vertices", seconds), (f"{_SAMPLES:,} samples", sampled)):
        ordered = sorted(times, key=lambda name: not name.startswith("jax"))
        rows = [[labels[name], f"{times[name]:.2f}", f"{times[name] / times['jax']:.2f}"] for name in ordered]
        print(markdown_table([f"One step at {title}", "Seconds a pair", "Times ours"], rows) if rows else "")
    print(
        f"The single step's products run at {figures['share_of_matmul_rate']:.0%} of the machine's "
        f"{rate / 1e9:.0f} GFLOP/s. It compiles in {figures['compile_seconds']:.0f} s, and works in "
        f"{ours.working_gb:.1f} GB."
    )


def _seconds_a_pair(weights: Weights, pair: list[Operators], batch: int, samples: int, rounds: int) -> float:
    step = JaxStep(weights, pair, batch, batching="vmap", samples=samples)
    step()
    return interleaved({"step": step}, rounds)["step"] / batch


def _loss_and_gradient(step: JaxStep, weights: Weights) -> tuple[float, np.ndarray]:
    """Without dropout, whose masks the libraries draw differently."""
    network = weights.architecture.network(0.0, step.settings.objective.mixed_precision)
    function = jax.value_and_grad(partial(pair_loss, replace(step.settings, network=network)), has_aux=True)
    (loss, _), gradient = jax.jit(function)(weights.params, jax.random.key(_KEY_SEED), *step.shapes)
    return float(loss), np.asarray(ravel_pytree(gradient)[0])


def _checked_loss(baseline: Any, ours: JaxStep, expected: float) -> float:
    key = jax.random.split(jax.random.key(_KEY_SEED), 3)[0]
    loss = baseline.loss_without_dropout(
        *map(np.array, random_functions(key, ours.shapes[0], FUNCTIONS, MAX_TIME))
    )
    if not abs(loss - expected) <= _TOLERANCE * expected:
        raise SystemExit(f"a baseline has a loss of {loss}, and ours is {expected}")
    return loss


if __name__ == "__main__":
    main()
