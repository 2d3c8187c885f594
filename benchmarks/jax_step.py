"""Our exact train step on a pair of generated figures, ready to be timed."""

import math
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params
from threadpoolctl import ThreadpoolController

from syncdiff_jax.core.losses import Objective
from syncdiff_jax.data.figures import make_figure
from syncdiff_jax.data.padding import build_shape, stacked, tile_up, training_tile
from syncdiff_jax.encoder.weights import Weights
from syncdiff_jax.geometry.descriptors import descriptors
from syncdiff_jax.geometry.memory import Memory
from syncdiff_jax.geometry.operators import EIGENPAIRS, Operators
from syncdiff_jax.geometry.prepared import Prepared, Spectrum, prepare
from syncdiff_jax.geometry.sampling import sample_vertices
from syncdiff_jax.geometry.surface import untouched_surface
from syncdiff_jax.training.devices import execution_on, local_mesh, replicate, shard
from syncdiff_jax.training.step import StepSettings, initial_state, make_train_step


def figure(seed: int, vertices: int, k: int = EIGENPAIRS) -> Prepared:
    return prepare("figure", untouched_surface(make_figure(seed, vertices).mesh), Spectrum(k), Memory(1))


def figure_operators(seed: int, vertices: int) -> Operators:
    return figure(seed, vertices).operators


class JaxStep:
    """The step of `configs/faust.py`: dropout, all four losses, clipping and Adam."""

    def __init__(
        self,
        weights: Weights,
        pair: list[Operators],
        batch: int = 1,
        mixed: bool = False,
        batching: str = "auto",
        tf32: bool = False,
        samples: int = 0,
    ) -> None:
        devices, size = (
            local_mesh(1),
            tile_up(max(len(operators.mass) for operators in pair), training_tile()),
        )
        k = min(len(pair[0].eigenvalues), samples // 8 or size)
        drawn = [sample_vertices(operators, samples, k, 0) if samples else None for operators in pair]
        self.shapes = [
            build_shape(operators, descriptors(operators, "wks"), size=samples or size, k=k, samples=chosen)
            for operators, chosen in zip(pair, drawn, strict=True)
        ]
        self.settings = StepSettings(
            weights.architecture.network(0.5, mixed),
            Objective(mixed_precision=mixed),
            k,
            execution=execution_on(devices, batch, batching, tf32),
        )
        self._state = replicate(devices, initial_state(weights.params))
        batches = shard(devices, [stacked([shape] * batch) for shape in self.shapes])
        self._arguments = (*batches, np.int32(0), np.int32(0), np.float32(1e-3))
        self._step = make_train_step(self.settings, devices)
        self._libraries = ThreadpoolController()

    def compile(self) -> None:
        traced = self._step.trace(self._state, *self._arguments)  # type: ignore[attr-defined]
        self._step = compiled = traced.lower().compile()
        self.matmul_flops = _matmul_flops(traced.jaxpr.jaxpr)
        self.working_gb = compiled.memory_analysis().temp_size_in_bytes / 1e9

    def __call__(self) -> None:
        # As in training: LAPACK's idle threads would spin against XLA's.
        with self._libraries.limit(limits=1):
            self._state, _ = jax.block_until_ready(self._step(self._state, *self._arguments))


def _matmul_flops(jaxpr: Jaxpr) -> int:
    """Counts only products that feed a result, and those in loops as often as they run."""
    from jax.interpreters.partial_eval import dce_jaxpr

    def count(jaxpr: Any) -> int:
        total = 0
        for equation in jaxpr.eqns:
            if equation.primitive.name == "dot_general":
                summed = equation.params["dimension_numbers"][0][0]
                depth = math.prod(equation.invars[0].aval.shape[axis] for axis in summed)
                total += 2 * depth * equation.outvars[0].aval.size
            total += equation.params.get("length", 1) * sum(map(count, jaxprs_in_params(equation.params)))
        return total

    return count(dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[0])
