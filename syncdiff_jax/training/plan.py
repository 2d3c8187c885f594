"""What a run does, as frozen settings."""

import math
from dataclasses import dataclass, field

from syncdiff_jax.core.losses import Objective
from syncdiff_jax.data.batches import Request
from syncdiff_jax.encoder.weights import Architecture
from syncdiff_jax.geometry.descriptors import lowest_energies
from syncdiff_jax.training.augmentation import Augmentation
from syncdiff_jax.training.method import Method
from syncdiff_jax.training.optimisers import OPTIMISERS, Optimiser
from syncdiff_jax.training.step import Execution, StepSettings


@dataclass(frozen=True)
class Stage:
    """A stage with its place in the run: it covers the steps from `start` up to `stop`.

    `loss` holds its changes to the plan's `Objective`.
    """

    start: int
    stop: int
    samples: int
    k: int
    learning_rate: float
    final_learning_rate: float
    dropout: float = 0.0
    jitter: float = 0.0
    ignored_energies: int = 0
    turns: tuple[float, ...] = (0.0, 0.0, 0.0)
    loss: dict[str, float] = field(default_factory=dict)

    def learning_rate_at(self, step: int) -> float:
        remaining = (1 + math.cos(math.pi * (step - self.start) / (self.stop - self.start))) / 2
        return self.final_learning_rate + remaining * (self.learning_rate - self.final_learning_rate)


@dataclass(frozen=True)
class Plan:
    """All that decides the weights, besides the data and the weights to start from.

    The fields from `batching` on decide only the speed, and what is logged and saved. Intervals are in steps.
    """

    stages: tuple[Stage, ...]
    objective: Objective
    seed: int = 0
    batch_size: int = 1
    optimiser: str = "adam"
    clip_norm: float = 1.0
    starts: int = 1
    method: Method = Method()
    tf32: bool = False
    batching: str = "auto"
    on_device: bool | None = None
    checkpoint_every: int = 1000
    log_every: int = 10
    max_skipped: int = 20
    eval_every: int = 0

    @property
    def steps(self) -> int:
        return self.stages[-1].stop

    @property
    def transformation(self) -> Optimiser:
        return self.method.optimiser or OPTIMISERS[self.optimiser]

    def learning_rate_at(self, stage: Stage, step: int) -> float:
        """An optimiser of one's own brings its own rate."""
        return 1.0 if self.method.optimiser else stage.learning_rate_at(step)

    def logged_rate_at(self, step: int) -> float | None:
        stage = next(stage for stage in self.stages if step < stage.stop)
        return None if self.method.optimiser else stage.learning_rate_at(step)

    def request(self, stage: Stage) -> Request:
        """A model of one's own may read the edges."""
        edges = self.method.has_models or self.objective.changed(stage.loss).needs_edges
        return Request(stage.samples, stage.k, edges, stage.jitter)

    def step_settings(self, stage: Stage, architecture: Architecture, execution: Execution) -> StepSettings:
        return StepSettings(
            architecture.network(stage.dropout, self.objective.mixed_precision),
            self.objective.changed(stage.loss),
            stage.k,
            self.clip_norm,
            augment=Augmentation(architecture.inputs, stage.turns),
            optimiser=self.transformation,
            pair_model=architecture.pair_module,
            execution=execution,
            ignored=lowest_energies(architecture.inputs, 0 if architecture.model else stage.ignored_energies),
        )
