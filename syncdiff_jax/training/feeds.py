"""The two ways in which a stage's steps get their batches: streamed from the host, or kept on the device."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh as DeviceMesh

from syncdiff_jax.data.batches import Batches, prefetch
from syncdiff_jax.encoder.weights import Architecture
from syncdiff_jax.training.cluster import gather_from_hosts
from syncdiff_jax.training.devices import device_memory, execution_on, own_slots, replicate, shard
from syncdiff_jax.training.plan import Plan, Stage
from syncdiff_jax.training.resident import Draw, bank_bytes, make_bank, make_resident_steps
from syncdiff_jax.training.step import Execution, StepReport, StepSettings, TrainState, make_train_step

# A sampled step takes a GPU less time than its launch takes the host. An exact one takes far more.
_SAMPLED_STEPS_IN_A_CALL = 10
# Of a device's memory. The rest is for the step.
_BANK_SHARE = 0.4

# Some steps, and the call that takes them.
Call = tuple[range, Callable[[TrainState], tuple[TrainState, StepReport]]]

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Streamed:
    """A thread of the host pads and uploads each batch, a few steps ahead."""

    plan: Plan
    architecture: Architecture
    devices: DeviceMesh
    batches: Batches
    execution: Execution = Execution()

    def settings(self, stage: Stage) -> StepSettings:
        return self.plan.step_settings(stage, self.architecture, self.execution)

    def calls(self, stage: Stage, steps: range, pauses_after: Callable[[int], bool]) -> Iterator[Call]:
        """A call ends wherever `pauses_after(steps done)` holds."""
        step = make_train_step(self.settings(stage), self.devices)
        for index, given in zip(steps, prefetch(partial(self._arguments, stage), steps), strict=True):
            yield range(index, index + 1), partial(_with_state, step, given)

    def compile_ahead(self, stage: Stage, like_state: Any) -> None:
        step: Any = make_train_step(self.settings(stage), self.devices)
        step.lower(like_state, *self._arguments(stage, stage.start)).compile()

    def _arguments(self, stage: Stage, step: int) -> tuple:
        plan = self.plan
        x, y = shard(self.devices, self.batches.load(step, own_slots(plan.batch_size), plan.request(stage)))
        return x, y, np.int32(plan.seed), np.int32(step), np.float32(plan.learning_rate_at(stage, step))


class Resident(Streamed):
    """A stage's shapes are uploaded once, and after that only indices and scalars."""

    def calls(self, stage: Stage, steps: range, pauses_after: Callable[[int], bool]) -> Iterator[Call]:
        batches, request, settings = self.batches, self.plan.request(stage), self.settings(stage)
        bank = make_bank(batches, request, range(stage.start, stage.stop), self.devices)
        most, first = _SAMPLED_STEPS_IN_A_CALL if stage.samples else 1, steps.start
        while first < steps.stop:
            stop = next(
                done
                for done in range(first + 1, first + most + 1)
                if done in (first + most, steps.stop) or pauses_after(done)
            )
            padded = np.minimum(np.arange(first, first + most), stop - 1).tolist()
            draw = Draw(
                np.array([batches.entries_at(step, request) for step in padded], np.int32),
                np.array([self.plan.learning_rate_at(stage, step) for step in padded], np.float32),
                *map(np.int32, (self.plan.seed, first, first - stage.start, stop - first)),
            )
            run = make_resident_steps(
                settings, self.devices, batches.inputs, batches.sizes_at(first, request)
            )
            yield range(first, stop), partial(_with_state, run, (bank, replicate(self.devices, draw)))
            first = stop

    def compile_ahead(self, stage: Stage, like_state: Any) -> None:
        """Its shapes would have to be on the device beside this stage's."""


def choose_feed(plan: Plan, architecture: Architecture, devices: DeviceMesh, batches: Batches) -> Streamed:
    """Unset, `on_device` is true on an accelerator. A CPU would only hold the shapes twice."""
    is_cpu = devices.local_devices[0].platform == "cpu"
    own = execution_on(devices, plan.batch_size, plan.batching, plan.tf32)
    # Hosts must compile one program, whatever their own memory.
    execution = replace(own, keep_entries=int(gather_from_hosts(np.array(own.keep_entries)).min()))
    if plan.on_device or (plan.on_device is None and not is_cpu):
        stages = [stage for stage in plan.stages if stage.start < stage.stop]
        needed = max(bank_bytes(batches, plan.request(s), range(s.start, s.stop)) for s in stages)
        room = _BANK_SHARE * gather_from_hosts(np.array(device_memory(devices))).min()
        if needed <= room:
            return Resident(plan, architecture, devices, batches, execution)
        _log.log(
            logging.WARNING if plan.on_device else logging.INFO,
            "data.on_device has no effect: the shapes take %.1f GB, and the device has room for %.1f",
            needed / 1e9,
            room / 1e9,
        )
    return Streamed(plan, architecture, devices, batches, execution)


def announce(feed: Streamed) -> dict[str, Any]:
    """Logs and returns how the steps run, and says which options then have no effect."""
    plan, device, on_device = feed.plan, feed.devices.local_devices[0], isinstance(feed, Resident)
    batching, pairs = feed.execution.batching, plan.batch_size // feed.devices.size
    batching = batching if pairs > 1 else "single"
    _log.info(
        "training: %s on %d × %s, with the data %s",
        f"{pairs} pairs a step by {batching}" if pairs > 1 else "a single pair a step",
        feed.devices.size,
        device.device_kind,
        "on the device" if on_device else "streamed",
    )
    if pairs == 1 and plan.batching != "auto":
        _log.warning("train.batching has no effect: each device has one pair; raise train.batch_size")
    if plan.tf32 and device.platform == "cpu":
        _log.warning("train.tf32 has no effect on a CPU")
    if plan.method.optimiser:
        _log.info("with your optimiser, train.optimiser and the stages' learning rates have no effect")
    if plan.method.model:
        _log.info("with your model, only model.inputs of the keys under model has an effect")
    devices = {"device": device.device_kind, "devices": feed.devices.size, "hosts": jax.process_count()}
    return devices | {"train.batching": batching, "data.on_device": on_device}


def _with_state(step: Callable[..., Any], arguments: tuple, state: TrainState) -> Any:
    return step(state, *arguments)
