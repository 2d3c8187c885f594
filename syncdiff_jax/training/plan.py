"""What a run does, as frozen settings."""

import math
from dataclasses import dataclass, field, replace

from syncdiff_jax.core.losses import Objective
from syncdiff_jax.data.batches import Request
from syncdiff_jax.encoder.weights import Architecture
from syncdiff_jax.training.augmentation import Augmentation
from syncdiff_jax.training.method import Method
from syncdiff_jax.training.optimisers import OPTIMISERS, Optimiser
from syncdiff_jax.training.step import Execution, StepSettings


@dataclass(frozen=True)
class Stage:
    """A stage with its place in the run: it covers the steps from `start` up to `stop`.

    `loss` holds its own values for fields of the plan's `Objective`.
    """

    start: int
    stop: int
    samples: int
    k: int
    learning_rate: float
    final_learning_rate: float
    dropout: float = 0.0
    turns: tuple[float, ...] = (0.0, 0.0, 0.0)
    loss: dict[str, float] = field(default_factory=dict)

    def learning_rate_at(self, step: int) -> float:
        remaining = (1 + math.cos(math.pi * (step - self.start) / (self.stop - self.start))) / 2
        return self.final_learning_rate + remaining * (self.learning_rate - self.final_learning_rate)


@dataclass(frozen=True)
class Plan:
    """All that decides the weights, besides the data and the weights to start from.

    `batching` and `on_device` decide only the speed.
    """

    stages: tuple[Stage, ...]
    objective: Objective
    seed: int = 0
    batch_size: int = 1
    optimiser: str = "adam"
    clip_norm: float = 1.0
    jitter: float = 0.0
    method: Method = Method()
    tf32: bool = False
    batching: str = "auto"
    on_device: bool | None = None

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
        """A model or a loss of one's own may read the edges."""
        edges = bool(self.method.model or self.method.losses) or self._objective(stage).needs_edges
        return Request(stage.samples, stage.k, edges, self.jitter)

    def _objective(self, stage: Stage) -> Objective:
        return replace(self.objective, **stage.loss)  # type: ignore[arg-type]

    def step_settings(self, stage: Stage, architecture: Architecture, execution: Execution) -> StepSettings:
        return StepSettings(
            architecture.network(stage.dropout, self.objective.mixed_precision),
            self._objective(stage),
            stage.k,
            self.clip_norm,
            augment=Augmentation(architecture.inputs, stage.turns),
            optimiser=self.transformation,
            losses=self.method.losses,
            execution=execution,
        )


@dataclass(frozen=True)
class Upkeep:
    """How a run looks after itself. The intervals are in steps."""

    checkpoint_every: int
    log_every: int
    max_skipped: int
    eval_every: int = 0
