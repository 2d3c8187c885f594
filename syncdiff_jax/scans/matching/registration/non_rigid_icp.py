"""Registering one shape to another: on samples, to try many starts quickly, and then on every vertex."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from syncdiff_jax.core.conversion import PointMaps
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.surface_points import SurfacePoints, points_near
from syncdiff_jax.geometry.two_level import MIRROR, DeformationGraph, TwoLevelSurface
from syncdiff_jax.scans.matching.registration.arap import AsRigidAsPossible, Frames, Points, Schedule
from syncdiff_jax.scans.matching.registration.closest_point_term import ClosestPointTerm, Pins
from syncdiff_jax.scans.matching.registration.rigid import Similarity, best_similarity
from syncdiff_jax.scans.matching.registration.shared_region import Overlap, OverlapTerm
from syncdiff_jax.scans.matching.registration.spectral_deformation import deform_spectrally
from syncdiff_jax.scans.matching.registration.unfolding import unfolded

# Lengths are at unit area, where samples are 0.04 apart. Each schedule holds reaches and their rounds.
_COARSE_NORMALS, _SLIDING_NORMALS, _FINE_NORMALS = 0.07, 0.06, 0.035
_FOLLOW, _SETTLE = ((0.08, 6),), ((0.06, 3), (0.03, 3))
_FOLLOW_FINE, _PRESS, _MOVE_ALONG = ((0.02, 2),), ((0.005, 2), (0.002, 2)), ((0.02, 8),)
_SLIDE, _AFTER_SLIDING = ((0.04, 4), (0.025, 4)), ((0.012, 4),)
_AFTER_BENDING: Schedule = ((0.025, 4), (0.012, 4))
# Below this articulation, a smooth bending of the whole shape slides less than patches that each may rotate.
_STIFF = 0.2
_SLACK = 0.2
# A vertex this far beyond the other surface's open boundary has no counterpart.
_PAST = 0.006


@dataclass(frozen=True, eq=False)
class Anchors:
    """Landmarks: spots on the two working meshes that must meet."""

    on_x: SurfacePoints
    on_y: SurfacePoints


class Landing(NamedTuple):
    """X's vertex under each of Y's samples, how much their rotations differ, and what is shared."""

    images: Int[np.ndarray, " m"]
    articulation: float
    overlap: Overlap


@dataclass(frozen=True, eq=False)
class Registration:
    """Y on X, at X's unit area.

    Attributes:
        frames: how each vertex's surroundings rotation and grow. They hold the reflection, if there is one.
        on_x, on_y: where each vertex of the other shape lands.
    """

    points: Points
    frames: Frames
    on_x: SurfacePoints
    on_y: SurfacePoints
    overlap: Overlap

    @property
    def maps(self) -> PointMaps:
        return PointMaps(self.on_x.nearest_vertices, self.on_y.nearest_vertices)


@dataclass(frozen=True, eq=False)
class NonRigidIcp:
    """Y, which may be a mirror image, and the X that it is registered to.

    Attributes:
        is_incomplete: either may go on where the other ends. Otherwise each is drawn over all of the other.
        is_part: Y is known to be a part of X.
    """

    x: TwoLevelSurface
    y: TwoLevelSurface
    anchors: Anchors | None = None
    is_incomplete: bool = False
    is_part: bool = False

    @cached_property
    def _coarse(self) -> AsRigidAsPossible:
        return AsRigidAsPossible(self.y.coarse)

    @cached_property
    def _fine(self) -> AsRigidAsPossible:
        return AsRigidAsPossible(self.y.fine)

    @cached_property
    def _on_vertices(self) -> ClosestPointTerm:
        """Draws Y's samples to X's vertices."""
        return self._term(self.x.fine, self.x.coarse, self.y.coarse, _COARSE_NORMALS)

    def from_start(self, start: Similarity) -> Points:
        """Y's samples, bent onto X from a rigid start."""
        term = self._term(self.x.coarse, self.x.coarse, self.y.coarse, _COARSE_NORMALS)
        return self.settled(deform_spectrally(self.y, start, term))

    def from_goals(
        self, goals: Points, pinned: bool = False, trusted: Float[np.ndarray, " m"] | None = None
    ) -> Points:
        """Y's samples, on X and near rough goals for them."""
        pins = self._pins(pinned, coarse=True)
        return self.settled(self._coarse.follow(goals, _FOLLOW, pins, trusted=trusted), pinned)

    def settled(self, samples: Points, pinned: bool = False) -> Points:
        pins = self._pins(pinned, coarse=True)
        return self._coarse.settle(samples, self._on_vertices, self._stiff(_SETTLE), pins)

    def landing(self, samples: Points) -> Landing:
        frames, term = self._coarse.frames(samples), self._on_vertices
        now = self.y.coarse.moved(samples, frames)
        forth = term.closest(now, _SLACK)
        overlap = Overlap(np.ones_like(self.x.coarse.mass), np.ones_like(now.mass))
        if isinstance(term, OverlapTerm):
            overlap = term.overlap(forth, term.found_by(self.x.coarse, now, _SLACK))
        rotations = frames * (3**0.5 / np.linalg.norm(frames, axis=(1, 2), keepdims=True))
        strays = np.linalg.norm(rotations - np.average(rotations, 0, overlap.on_y), axis=(1, 2))
        return Landing(forth.found, float(np.average(strays, 0, overlap.on_y)), overlap)

    def moved_along(
        self, samples: Points, vertices: Int[np.ndarray, " p"]
    ) -> tuple[Points, Int[np.ndarray, " p"]]:
        """Where some of Y's vertices go with its samples, and X's vertex under each."""
        now = self._spread(samples)
        some = replace(
            now, points=now.points[vertices], normals=now.normals[vertices], curvature=now.curvature[vertices]
        )
        return some.points, self._on_vertices.closest(some, _SLACK).found

    def restarted(self, samples: Points) -> Points:
        """Y's samples, bent onto X anew from the rigid place that these suggest."""
        weights = self.y.coarse.mass * self.landing(samples).overlap.on_y
        start = best_similarity(self.y.coarse.points, samples, weights)
        return deform_spectrally(self.y, start, self._on_vertices, finely=True)

    def registered(
        self, samples: Points, dense: Int[np.ndarray, " n"] | None = None, restart: bool = False
    ) -> Registration:
        """Every vertex settles on X, from a map of them all if there is one, or else from the samples.

        With `restart`, or if Y has hardly bent, the samples give only the rigid place to start from.
        """
        pins, landing = self._pins(True, coarse=False), self.landing(samples)
        if not pins and (restart or landing.articulation <= _STIFF):
            points, schedule = self._spread(self.restarted(samples)).points, _AFTER_BENDING
        else:
            if dense is not None and not pins and landing.overlap.on_y.min() > 0.5:
                points = self.x.fine.points[dense]
            else:
                points = self._spread(self.settled(self.settled(samples, pinned=True), pinned=True)).points
            # A stiff start on which normals count for more slides limbs into place.
            points = self._fine.settle(points, self._fine_term(_SLIDING_NORMALS), self._stiff(_SLIDE), pins)
            schedule = _AFTER_SLIDING
        points = self._fine.settle(points, self._fine_term(_FINE_NORMALS), self._stiff(schedule), pins)
        return self._finished(points, pins)

    def following(self, maps: PointMaps) -> Registration:
        """A smooth surface for maps that must stay as they are."""
        goals = self.x.fine.points[maps.y_to_x]
        return self._finished(self._fine.follow(goals, self._stiff(_FOLLOW_FINE), start=goals), None, maps)

    def _finished(self, points: Points, pins: Pins | None, maps: PointMaps | None = None) -> Registration:
        """Presses what is shared onto X, moves the rest along, and reads the maps off the result."""
        x, y, arap = self.x, self.y, self._fine
        term = OverlapTerm(x.fine, x.fine, _FINE_NORMALS, rest=y.fine, is_part=self.is_part)
        pressing = ClosestPointTerm(x.fine, None, _FINE_NORMALS / 2, slides=True)
        if self.is_incomplete:
            now = y.fine.moved(points, arap.frames(points))
            shared = term.overlap(term.closest(now), term.found_by(x.fine, now)).on_y * ~y.is_left_out
            pressed = arap.settle(points, replace(pressing, trusted=shared), _PRESS, pins)
            moved = arap.follow(pressed, _MOVE_ALONG, start=pressed, trusted=shared)
            points = moved + shared[:, None] * (pressed - moved)
        else:
            points = arap.settle(points, pressing, _PRESS, pins)
        frames = arap.frames(points)
        now = y.fine.moved(points, frames)
        forth, back = term.closest(now, _SLACK), term.found_by(x.fine, now, _SLACK)
        maps, overlap = maps or PointMaps(forth.found, back.found), term.overlap(forth, back)
        target, faces = x.operators.mesh, y.operators.mesh.faces
        fit = Mesh(points.astype(np.float64), faces[:, ::-1] if y.is_reflected else faces)
        landings = points_near(target, fit.vertices, maps.y_to_x)
        points, on_x = unfolded(fit, landings, target, x.fine.on_boundary)
        on_y = points_near(Mesh(points, faces), target.vertices, maps.x_to_y)
        # A cap is nobody's counterpart.
        overlap = Overlap(
            overlap.on_x
            * ~(x.is_left_out | y.is_left_out[back.found] | _is_past(x, target.vertices, on_y, y, points)),
            overlap.on_y
            * ~(y.is_left_out | x.is_left_out[forth.found] | _is_past(y, points, on_x, x, target.vertices)),
        )
        return Registration(points, MIRROR @ frames if y.is_reflected else frames, on_x, on_y, overlap)

    def _term(
        self,
        surface: DeformationGraph,
        seekers: DeformationGraph,
        rest: DeformationGraph,
        normal_weight: float,
    ) -> ClosestPointTerm:
        if not self.is_incomplete:
            return ClosestPointTerm(surface, seekers, normal_weight)
        cells = None if surface is seekers else self.x.cells
        return OverlapTerm(surface, seekers, normal_weight, rest=rest, cells=cells, is_part=self.is_part)

    def _fine_term(self, normal_weight: float) -> ClosestPointTerm:
        return self._term(self.x.fine, self.x.fine, self.y.fine, normal_weight)

    def _stiff(self, schedule: Schedule) -> Schedule:
        """With a reach below the spacing of X's vertices, Y's would gather at them."""
        return [(max(reach, self.x.fine.spacing), rounds) for reach, rounds in schedule]

    def _spread(self, samples: Points) -> DeformationGraph:
        """Each vertex moves with the samples around it."""
        y, frames = self.y, self._coarse.frames(samples)
        shifts = y.fine.patches @ (samples - np.einsum("ma,mab->mb", y.coarse.points, frames))
        frames = (y.fine.patches @ frames.reshape(-1, 9)).reshape(-1, 3, 3)
        points = shifts + np.einsum("na,nab->nb", y.fine.points, frames)
        return y.fine.moved(points.astype(np.float32), frames)

    def _pins(self, wanted: bool, *, coarse: bool) -> Pins | None:
        if not (wanted and self.anchors):
            return None
        vertices = self.anchors.on_y.nearest_vertices
        return Pins(
            self.y.cells[vertices] if coarse else vertices, self.anchors.on_x.blend(self.x.fine.points)
        )


def _is_past(
    own: TwoLevelSurface, points: Points, landings: SurfacePoints, other: TwoLevelSurface, theirs: Points
) -> Bool[np.ndarray, " n"]:
    """A round trip between vertices misses those just beyond a cut. Two boundaries are taken to meet."""
    is_at_edge = landings.blend(other.fine.on_boundary.astype(float)) > 0.99
    is_off = np.linalg.norm(landings.blend(theirs) - points, axis=1) > _PAST
    return is_at_edge & is_off & ~own.fine.on_boundary & other.is_open
