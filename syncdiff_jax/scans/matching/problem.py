"""Two shapes to be matched, and the measures of a candidate map between them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from jaxtyping import Float, Int

from syncdiff_jax.geometry.bending_change import bending_change, typical_change
from syncdiff_jax.geometry.prepared import Prepared
from syncdiff_jax.geometry.two_level import TwoLevelSurface
from syncdiff_jax.runtime import in_threads
from syncdiff_jax.scans.matching.registration.non_rigid_icp import Anchors, NonRigidIcp
from syncdiff_jax.scans.matching.registration.shared_region import Overlap, grip

# For each choice of `mirror`, whether Y is reflected on the first side that is tried, and on the other.
SIDES = {"auto": (False, True), "no": (False, True), "yes": (True, False)}
# The scale if one shape keeps 70% of its area, and the factor by which a search may change a scale.
_TYPICAL_SCALE, LEEWAY = 0.7**-0.5, 1.15
# Files whose areas differ by more than this factor are taken to differ in their unit.
_SAME_UNIT = 16.0
# An encoder's match is borne out if the surface settles this near it.
BORNE_OUT = 0.05
# Fewer shared samples than this cannot be measured.
_FEWEST_SHARED = 12
# Each holds a scaled copy of Y, and serves one candidate from its start to its measures.
_KEPT_FRAMINGS = 4


@dataclass(frozen=True)
class Framing:
    """How Y is put beside X.

    Attributes:
        scale: for shapes that may be incomplete, Y is made so many times as long. None takes both as whole.
    """

    mirrored: bool = False
    scale: float | None = None

    @property
    def is_whole(self) -> bool:
        return self.scale is None


@dataclass(frozen=True, eq=False)
class Candidate:
    """Y's samples, registered to X. The measures are of what the two share.

    Attributes:
        images: X's vertex under each sample.
        overlap: of each one's samples.
        shares: how much of X's area, and of Y's, that is.
        bending, typical: see `bending_change` and `typical_change`.
        stretch: the mean change of distances along the surface, as a share of their mean.
        miss: how far the landmarks land from their partners, in the mean.
        articulation: 0 if Y moved rigidly, and about 1 if its parts rotated every way.
        grip: how firmly the shared part holds its place; see `grip`.
        dense: an encoder's own match for every vertex of Y.
        support: the share of an encoder's matches that the registered surface bears out.
        shows_side: the encoder found this side by itself, having been asked about the other.
    """

    method: str
    framing: Framing
    samples: Float[np.ndarray, "m 3"]
    images: Int[np.ndarray, " m"]
    overlap: Overlap
    shares: tuple[float, float]
    bending: float
    typical: float
    stretch: float
    miss: float
    articulation: float
    grip: float = 1.0
    dense: Int[np.ndarray, " n"] | None = None
    support: float = 0.0
    shows_side: bool = False

    @property
    def mirrored(self) -> bool:
        return self.framing.mirrored

    @property
    def cost(self) -> float:
        return self.bending + self.miss


@dataclass(frozen=True, eq=False)
class Problem:
    """X is the target and Y the source, so a part is the paper's partial shape.

    Attributes:
        is_part: the user says that Y is a part of X, and Y has its true size beside X.
        sides: whether Y is reflected, for each choice that is tried. The first gets the most effort.
        keeps_side: only the first side can win, though the other may cast doubt on it.
        file_scale: the `Framing.scale` that is right if the files share their unit, and the shapes a size.
            Without it, both shapes are taken as whole.
    """

    x: Prepared
    y: Prepared
    is_part: bool = False
    sides: tuple[bool, ...] = (False, True)
    anchors: Anchors | None = None
    keeps_side: bool = False
    file_scale: float | None = None

    @cached_property
    def has_limbs(self) -> bool:
        """A cut makes detours like those between limbs, so a closed shape has the say."""
        both = self.x.levels, self.y.levels
        closed = [each.has_limbs for each in both if not each.is_open]
        return any(closed) if closed else all(each.has_limbs for each in both)

    @cached_property
    def scales(self) -> list[float]:
        """The scales to start from: the files' own, and what cuts suggest. Whole shapes have none."""
        if (own := self.file_scale) is None or self.is_part:
            return [own] if own else []
        x, y = in_threads(lambda shape: shape.uncapped, (self.x, self.y))
        lacks_x, lacks_y = x.is_open or y.has_pieces, y.is_open or x.has_pieces
        guesses = [_TYPICAL_SCALE] * lacks_x + [1 / _TYPICAL_SCALE] * lacks_y + [1.0] * (lacks_x and lacks_y)
        if not guesses or abs(np.log(own**2)) > np.log(_SAME_UNIT):
            return guesses
        return [own, *(each for each in guesses if abs(np.log(each / own)) > np.log(LEEWAY) / 2)]

    def surfaces(self, whole: bool) -> tuple[TwoLevelSurface, TwoLevelSurface]:
        """X and Y. Unless they are taken as `whole`, each cap is an open boundary."""
        return (self.x.levels, self.y.levels) if whole else (self.x.uncapped, self.y.uncapped)

    def icp(self, framing: Framing) -> NonRigidIcp:
        return self._whole[framing.mirrored] if framing.is_whole else self._incomplete(framing)

    @cached_property
    def _whole(self) -> dict[bool, NonRigidIcp]:
        x, y = in_threads(lambda shape: shape.levels, (self.x, self.y))
        return {side: NonRigidIcp(x, y.reflected if side else y, self.anchors) for side in self.sides}

    @cached_property
    def _incomplete(self) -> Callable[[Framing], NonRigidIcp]:
        x, y, anchors, is_part = self.x.uncapped, self.y.uncapped, self.anchors, self.is_part

        @lru_cache(_KEPT_FRAMINGS)
        def icp(framing: Framing) -> NonRigidIcp:
            moving = (y.reflected if framing.mirrored else y).scaled(framing.scale or 1.0)
            return NonRigidIcp(x, moving, anchors, is_incomplete=True, is_part=is_part)

        return icp

    def shared_images(
        self, one: Candidate, other: Candidate
    ) -> tuple[Int[np.ndarray, " p"], Int[np.ndarray, " p"]]:
        """X's vertices under those of Y's samples that both maps place."""

        def rows(each: Candidate) -> Int[np.ndarray, " m"]:
            return self.surfaces(each.framing.is_whole)[1].cells[self.y.levels.samples]

        ours, theirs = rows(one), rows(other)
        both = np.minimum(one.overlap.on_y[ours], other.overlap.on_y[theirs]) > 0.5
        return one.images[ours[both]], other.images[theirs[both]]

    def apart(self, one: Candidate, other: Candidate) -> float:
        """How far the two maps' matches lie from each other along X, in the mean."""
        x, (ours, theirs) = self.x.levels, self.shared_images(one, other)
        return (
            float(x.distances[x.cells[ours], x.cells[theirs]].mean())
            if len(ours) >= _FEWEST_SHARED
            else np.inf
        )

    def asymmetry(self, direct: Candidate, mirrored: Candidate) -> float:
        """The bending of the map from X to its own mirror image that these two maps compose."""
        x, (ours, theirs) = self.x.levels, self.shared_images(direct, mirrored)
        return bending_change(x, x, ours, theirs) if len(ours) >= _FEWEST_SHARED else np.inf

    def measured(self, method: str, framing: Framing, samples: Float[np.ndarray, "m 3"]) -> Candidate:
        icp, miss = self.icp(framing), 0.0
        x, y, (images, articulation, overlap) = icp.x, icp.y, icp.landing(samples)
        shares = (
            float(np.average(overlap.on_x, 0, x.coarse.mass)),
            float(np.average(overlap.on_y, 0, y.coarse.mass)),
        )
        shared = np.flatnonzero((overlap.on_y > 0.5) & ~(x.fine.on_boundary[images] & icp.is_incomplete))
        if len(shared) < _FEWEST_SHARED:
            shared = np.arange(len(images))
        cells = x.cells[images[shared]]
        before, after = y.distances[shared][:, shared], x.distances[cells][:, cells]
        if framing.scale is not None:
            # Ways that are long enough to measure, and too short to have gone round a missing part.
            is_fair = np.abs(np.log((before + after + 1e-9) / (12 * y.coarse.spacing))) < 0.5
            growth = float(np.clip(after[is_fair].sum() / (before[is_fair].sum() + 1e-9), 0.5, 2))
            y, framing, before = (
                y.scaled(growth),
                replace(framing, scale=framing.scale * growth),
                before * growth,
            )
        if self.anchors:
            landed = images[y.cells[self.anchors.on_y.nearest_vertices]]
            miss = float(x.distances[x.cells[landed], x.cells[self.anchors.on_x.nearest_vertices]].mean())
        ends, stretch = (
            (images[shared], y.samples[shared]),
            float(np.abs(after - before).mean() / before.mean()),
        )
        return Candidate(
            method,
            framing,
            samples,
            images,
            overlap,
            shares,
            bending_change(x, y, *ends),
            typical_change(x, y, *ends),
            stretch,
            miss,
            articulation,
            1.0 if framing.is_whole else grip(x.fine.points[images[shared]], x.fine.normals[images[shared]]),
        )

    def from_goals(
        self,
        method: str,
        framing: Framing,
        goals: Float[np.ndarray, "m 3"],
        trusted: Float[np.ndarray, " m"] | None = None,
    ) -> Candidate:
        return self.measured(method, framing, self.icp(framing).from_goals(goals, trusted=trusted))

    def from_dense(
        self,
        method: str,
        framing: Framing,
        y_to_x: Int[np.ndarray, " n"],
        trusted: Float[np.ndarray, " m"] | None = None,
    ) -> Candidate:
        icp = self.icp(framing)
        goals = icp.x.fine.points[y_to_x[icp.y.samples]]
        found = self.from_goals(method, framing, goals, trusted)
        is_borne_out = np.linalg.norm(found.samples - goals, axis=1) < BORNE_OUT
        return replace(found, dense=y_to_x, support=float(np.average(is_borne_out, 0, found.overlap.on_y)))
