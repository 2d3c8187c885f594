"""The parts of `accelerator.py`. Each gives its figures, with "failed" among them if a check fails."""

import resource
import statistics
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import jax
import numpy as np
import optax
from harness import seconds_of
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh as DeviceMesh
from jax_step import JaxStep, figure
from threadpoolctl import threadpool_limits

from syncdiff_jax import Objective, stack_shapes
from syncdiff_jax.data.batches import Batches
from syncdiff_jax.data.padding import padded_shape, tile_up
from syncdiff_jax.encoder.weights import Architecture, Weights, load_weights, random_weights
from syncdiff_jax.evaluation.inference import Inference
from syncdiff_jax.evaluation.prediction import predict
from syncdiff_jax.geometry.prepared import Prepared
from syncdiff_jax.runtime import tune_process
from syncdiff_jax.training.devices import execution_on, local_mesh, replicate
from syncdiff_jax.training.feeds import Resident, Streamed
from syncdiff_jax.training.loop import take_steps
from syncdiff_jax.training.optimisers import storable
from syncdiff_jax.training.plan import Plan, Stage
from syncdiff_jax.training.step import AXIS, StepSettings, initial_state, make_train_step

Figures = dict[str, Any]

_ROUNDS, _HOST_STEPS, _EVALUATED = 5, 12, 6
_TOLERANCES = {"loss_error": 1e-3, "gradient_error": 1e-2, "other_matches": 1e-2}


@dataclass(frozen=True)
class Setting:
    small: bool
    tf32: bool

    def __post_init__(self) -> None:
        tune_process()
        threadpool_limits(1)

    @property
    def k(self) -> int:
        return 24 if self.small else 200

    def weights(self) -> Weights:
        return random_weights(
            Architecture(width=16, blocks=1, features=32) if self.small else Architecture(), 0
        )

    def shapes(self, vertices: int, count: int = 2) -> list[Prepared]:
        return [figure(seed, vertices, self.k) for seed in range(count)]


def check(setting: Setting, vertices: int) -> Figures:
    """The vmapped step and the compiled maps on the device, against the CPU's scan and NumPy's maps."""
    weights, shapes = (
        setting.weights(),
        [figure(0, vertices * 9 // 10, setting.k), setting.shapes(vertices)[1]],
    )
    padded = [padded_shape(shape, "wks", tile_up(max(each.size for each in shapes))) for shape in shapes]
    # The state of this optimiser is the last gradient.
    settings = StepSettings(
        weights.architecture.network(0.5), Objective(), setting.k, 1e9, None, storable(optax.trace(0))
    )

    def step_on(devices: DeviceMesh, batching: str) -> tuple[np.ndarray, np.ndarray]:
        step = make_train_step(replace(settings, execution=execution_on(devices, 2, batching)), devices)
        state = replicate(devices, initial_state(weights.params, settings.optimiser))
        state, report = step(
            state, stack_shapes(padded), stack_shapes(padded[::-1]), *np.int32([0, 0]), np.float32(0)
        )
        return np.asarray(report.terms["loss"]), np.asarray(ravel_pytree(state.opt_state)[0])

    (losses, gradient), (cpu_losses, cpu_gradient) = (
        step_on(local_mesh(1), "vmap"),
        step_on(DeviceMesh(np.array(jax.devices("cpu")[:1]), (AXIS,)), "scan"),
    )
    trained = load_weights("humans")
    compiled, on_host = (
        predict(Inference(compiled=flag), trained, shapes, [(0, 1)])[0] for flag in (True, False)
    )
    figures: Figures = {
        "loss_error": float(np.abs(losses / cpu_losses - 1).max()),
        "gradient_error": float(np.linalg.norm(gradient - cpu_gradient) / np.linalg.norm(cpu_gradient)),
        "other_matches": float(np.mean(compiled.y_to_x != on_host.y_to_x)),
    }
    faults = [f"{name} is over {most}" for name, most in _TOLERANCES.items() if not figures[name] <= most]
    return (
        figures | {"device": jax.devices()[0].device_kind} | ({"failed": "; ".join(faults)} if faults else {})
    )


def step(setting: Setting, vertices: int, batch: int) -> Figures:
    """The exact step under vmap, with its batch already on the device."""
    pair = [shape.operators for shape in setting.shapes(vertices)]
    ours = JaxStep(setting.weights(), pair, batch, batching="vmap", tf32=setting.tf32)
    compiling, seconds = seconds_of(ours.compile), _median_seconds(ours)
    peak = (jax.local_devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    resident = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    memory = {"device_peak_gb": peak / 1e9} if peak else {"process_peak_gb": resident / 1e9}
    return {"seconds": seconds, "seconds_per_pair": seconds / batch, "compile_seconds": compiling} | memory


def host(setting: Setting, vertices: int, batch: int) -> Figures:
    """The training loop both ways. The host's share is what it adds to repeating one call."""
    weights, shapes = setting.weights(), setting.shapes(vertices)
    stage = Stage(0, 1 + _HOST_STEPS, 0, setting.k, 1e-3, 1e-3, dropout=0.5)
    plan = Plan((stage,), Objective(), batch_size=batch, tf32=setting.tf32, batching="vmap")
    figures, execution = {}, execution_on(local_mesh(1), batch, "vmap", setting.tf32)
    for name, kind in {"streamed": Streamed, "on_device": Resident}.items():
        batches = Batches(shapes, np.array([(0, 1), (1, 0)]), batch, 0, "wks")
        feed, state = (
            kind(plan, weights.architecture, local_mesh(1), batches, execution),
            initial_state(weights.params),
        )
        calls = take_steps(feed, 0, state)
        jax.block_until_ready(next(calls)[2])
        seconds = (
            seconds_of(lambda calls=calls: jax.block_until_ready([each[2] for each in calls])) / _HOST_STEPS
        )
        _, call = next(feed.calls(stage, range(1), lambda _: False))

        def repeat(call: Callable = call, state: Any = replicate(feed.devices, state)) -> None:  # noqa: B008
            for _ in range(_HOST_STEPS):
                state, _ = call(state)
            jax.block_until_ready(state)

        figures[name] = {
            "seconds": seconds,
            "host_share": max(1 - seconds_of(repeat) / _HOST_STEPS / seconds, 0),
        }
    return figures


def evaluation(setting: Setting, vertices: int) -> Figures:
    """Both maps of each pair of a few shapes, with their encoding, once it is compiled."""
    shapes = setting.shapes(vertices, 3 if setting.small else _EVALUATED)
    weights, pairs = setting.weights(), list(combinations(range(len(shapes)), 2))
    ways = {
        f"jax_batch_{size}": Inference(batch_size=size, compiled=True) for size in (1, 3)[setting.small :]
    }
    return {
        # NumPy's path remembers features by the weights' identity.
        f"{name}_seconds_per_pair": _median_seconds(
            lambda way=way: predict(way, replace(weights), shapes, pairs), 1
        )
        / len(pairs)
        for name, way in (ways | {"numpy": Inference()}).items()
    }


def torch_port(setting: Setting, vertices: int) -> Figures:
    """The PyTorch port's step on one pair, and its two maps of that pair."""
    import torch
    from baselines.torch_steps import ReferenceStep

    platform = jax.default_backend()
    if platform == "tpu" or (platform == "gpu" and not torch.cuda.is_available()):
        return {"skipped": f"this PyTorch cannot use the {platform.upper()}"}
    is_gpu = platform == "gpu"
    torch.set_default_device("cuda" if is_gpu else "cpu")
    torch.backends.cuda.matmul.allow_tf32 = setting.tf32
    port = ReferenceStep(setting.weights(), [shape.operators for shape in setting.shapes(vertices)])

    def timed(function: Callable[[], Any]) -> float:
        return _median_seconds(lambda: (function(), is_gpu and torch.cuda.synchronize()))

    figures = {"step_seconds": timed(port), "evaluation_seconds_per_pair": timed(port.both_maps)}
    return figures | ({"device_peak_gb": torch.cuda.max_memory_allocated() / 1e9} if is_gpu else {})


def _median_seconds(function: Callable[[], Any], rounds: int = _ROUNDS) -> float:
    function()
    return statistics.median(seconds_of(function) for _ in range(rounds))
