"""From the few choices of `match` to weights and a full config."""

import math
from dataclasses import dataclass
from pathlib import Path

from ml_collections import ConfigDict

from syncdiff_jax.config.resolve import architecture_of, check_config
from syncdiff_jax.config.settings import matching_setting
from syncdiff_jax.encoder.weights import Weights, load_weights, random_weights
from syncdiff_jax.errors import InputError
from syncdiff_jax.mesh.surface import MIN_VERTICES


@dataclass(frozen=True)
class Options:
    """See `match`."""

    weights: str | Path | Weights | None
    adapt: bool
    fit: bool
    partial: bool
    source_unit: float
    refine: str | None
    max_vertices: int
    seed: int

    def __post_init__(self) -> None:
        if not 0 < self.source_unit < math.inf:
            raise InputError(f"the source's unit must be a positive number, not {self.source_unit}")
        if self.max_vertices < MIN_VERTICES:
            raise InputError(f"the most vertices must be at least {MIN_VERTICES}, not {self.max_vertices}")

    @property
    def from_scratch(self) -> bool:
        return self.fit and self.weights is None and not self.partial

    def config(self, eigenpairs: int) -> ConfigDict:
        config = matching_setting(self.partial)
        config.seed, config.data.eigenpairs = self.seed, eigenpairs
        config.train.stages = tuple(
            {**stage, "k": min(stage["k"], eigenpairs)} for stage in config.train.stages
        )
        config.eval.refine = self.refine or config.eval.refine
        if not self.adapt:
            config.eval.adapt_steps = 0
        check_config(config)
        return config

    def initial_weights(self) -> Weights:
        if isinstance(self.weights, Weights):
            return self.weights
        if self.from_scratch:
            return random_weights(architecture_of(matching_setting(self.partial)), self.seed)
        return load_weights(self.weights or ("partial" if self.partial else "humans"))
