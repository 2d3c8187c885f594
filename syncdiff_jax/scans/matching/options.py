"""The choices of `match`, checked."""

import math
from dataclasses import dataclass
from pathlib import Path

from syncdiff_jax.choices import MAX_VERTICES, MIRRORS, REFINEMENTS
from syncdiff_jax.encoder.weights import Weights
from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.surface import MIN_VERTICES


@dataclass(frozen=True)
class Options:
    """See `match`."""

    weights: str | Path | Weights | None = None
    adapt: bool = False
    fit: bool = False
    partial: bool = False
    source_unit: float = 1.0
    refine: str | None = None
    max_vertices: int = MAX_VERTICES
    seed: int = 0
    mirror: str = "auto"

    @property
    def names_an_encoder(self) -> bool:
        return self.weights is not None or self.fit or self.adapt

    def __post_init__(self) -> None:
        if self.mirror not in MIRRORS:
            raise InputError(f"mirror must be one of {', '.join(MIRRORS)}, not {self.mirror!r}")
        if not 0 < self.source_unit < math.inf:
            raise InputError(f"the source's unit must be a positive number, not {self.source_unit}")
        if self.max_vertices < MIN_VERTICES:
            raise InputError(f"the most vertices must be at least {MIN_VERTICES}, not {self.max_vertices}")
        if not 0 <= self.seed < 2**31:
            raise InputError(f"the seed must be at least 0 and below {2**31}, not {self.seed}")
        if self.refine and self.refine not in REFINEMENTS:
            raise InputError(f"refine must be one of {', '.join(REFINEMENTS)}, not {self.refine!r}")
