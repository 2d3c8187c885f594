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
from syncdiff_jax.runtime import tune_process
from syncdiff_jax.training.step import pair_loss

_KEY_SEED, _TOLERANCE, _MATMUL_SIDE = 0, 2e-3, 3072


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
        flags.error('the baselines need PyTorch: pip install ".[bench]", or pass --no-torch')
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
        steps["torch_reference_our_allocator"] = InOwnProcess(
            ReferenceStep, weights, pair, our_allocator=True
        )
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
    if options.batch:
        # Last, and alone: taking turns with it in one process slows the single step by more than half.
        step = JaxStep(weights, pair, options.batch, batching="vmap")
        step()
        seconds[vmapped] = interleaved({vmapped: step}, options.rounds)[vmapped] / options.batch
        figures["vmap_has_batched_solve"] = (
            step.settings.execution.batched_solve or jax.default_backend() != "cpu"
        )
    figures |= {
        "seconds_per_step": seconds,
        "speedup": {name: value / seconds["jax"] for name, value in seconds.items() if name != "jax"},
        "losses": losses,
        "vertices": [len(operators.mass) for operators in pair],
        "working_memory_gb": ours.working_gb,
        "step_gflop": ours.matmul_flops / 1e9,
        "matmul_gflops": rate / 1e9,
        "share_of_matmul_rate": ours.matmul_flops / seconds["jax"] / rate,
    }
    report(figures, options.json)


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
