"""Training shapes that stay on the device, and the steps that pick their batches from them."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh as DeviceMesh
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Float, Int

from syncdiff_jax.core.shape import Shape
from syncdiff_jax.data.batches import Batches, Request
from syncdiff_jax.geometry.descriptors import with_shifted_wks
from syncdiff_jax.runtime import in_threads
from syncdiff_jax.training.step import AXIS, StepReport, StepSettings, TrainState, train_step


class Bank(NamedTuple):
    """All that a stage reads.

    Attributes:
        shapes: every mesh, or every set of samples of every mesh, padded alike.
        log_shifts: the stage's jitter. It is drawn on the host, so that streaming gives the same.
    """

    shapes: Shape
    log_shifts: Float[Array, "steps batch 2 j"] | None


class Draw(NamedTuple):
    """What the host sends for one call: `count` steps from `first`, which is `offset` into the stage."""

    entries: Int[Any, "most batch 2"]
    learning_rates: Float[Any, " most"]
    seed: Int[Any, ""]
    first: Int[Any, ""]
    offset: Int[Any, ""]
    count: Int[Any, ""]


def bank_bytes(batches: Batches, request: Request, steps: range) -> int:
    shapes = batches.entry_count(request) * sum(a.nbytes for a in jax.tree.leaves(batches.entry(0, request)))
    return shapes + (len(steps) * batches.log_shifts(steps[0], request).nbytes if request.jitter else 0)


def make_bank(batches: Batches, request: Request, steps: range, devices: DeviceMesh) -> Bank:
    count = batches.entry_count(request)
    shapes = jax.tree.map(lambda leaf: np.empty((count, *leaf.shape), leaf.dtype), batches.entry(0, request))

    def fill(index: int) -> None:
        jax.tree.map(
            lambda stack, leaf: stack.__setitem__(index, leaf), shapes, batches.entry(index, request)
        )

    list(in_threads(fill, range(count)))
    shifts = np.stack([batches.log_shifts(step, request) for step in steps]) if request.jitter else None
    everywhere = NamedSharding(devices, PartitionSpec())
    return Bank(*jax.make_array_from_process_local_data(everywhere, (shapes, shifts)))


@cache
def make_resident_steps(
    settings: StepSettings, devices: DeviceMesh, inputs: str, sizes: tuple[int, int]
) -> Callable[..., tuple[TrainState, StepReport]]:
    """`steps(state, bank, draw)` for batches of these padded sizes. Reports have a row for each step.

    One program serves every `count`, so where a call ends, as at a restart, changes no bit.
    """

    def batch(bank: Bank, draw: Draw, index: Any, role: int) -> Shape:
        local = draw.entries.shape[1] // devices.size
        slots = lax.axis_index(AXIS) * local + jnp.arange(local)
        shapes = jax.tree.map(lambda stack: stack[draw.entries[index, slots, role]], bank.shapes)
        shapes = jax.vmap(partial(_first_rows, sizes[role]))(shapes)
        if bank.log_shifts is None:
            return shapes
        with jax.default_matmul_precision("highest"):
            shifts = bank.log_shifts[draw.offset + index, slots, role]
            return shapes._replace(inputs=jax.vmap(partial(with_shifted_wks, inputs))(shapes, shifts))

    def steps(state: TrainState, bank: Bank, draw: Draw) -> tuple[TrainState, StepReport]:
        @jax.jit
        def step(state: TrainState, index: Any) -> tuple[TrainState, StepReport]:
            x, y = (batch(bank, draw, index, role) for role in (0, 1))
            scalars = draw.seed, draw.first + index, jnp.asarray(draw.learning_rates)[index]
            return train_step(settings, devices.size, state, x, y, *scalars)

        def record(index: Array, carry: tuple[TrainState, StepReport]) -> tuple[TrainState, StepReport]:
            state, report = step(carry[0], index)
            return state, jax.tree.map(lambda rows, row: rows.at[index].set(row), carry[1], report)

        most, zero = len(draw.entries), jnp.int32(0)
        like = jax.eval_shape(step, state, zero)[1]
        start = state, jax.tree.map(lambda leaf: jnp.zeros((most, *leaf.shape), leaf.dtype), like)
        return record(zero, start) if most == 1 else lax.fori_loop(zero, draw.count, record, start)

    whole = PartitionSpec()
    return jax.jit(
        jax.shard_map(steps, mesh=devices, in_specs=whole, out_specs=whole, check_vma=False), donate_argnums=0
    )


def _first_rows(size: int, shape: Shape) -> Shape:
    """Of every array with rows or edges. A shape has a fixed number of edges for each row."""
    rows = len(shape.weight)
    cut = jax.tree.map(lambda leaf: leaf[: len(leaf) // rows * size], shape._replace(eigenvalues=None))  # type: ignore[arg-type]
    return cut._replace(eigenvalues=shape.eigenvalues)
