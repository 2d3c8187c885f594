"""Laying one shape on another: on samples, quickly enough to try many starts, and then on every vertex."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Int

from syncdiff_jax.core.conversion import PointMaps
from syncdiff_jax.geometry.two_level import MIRROR, DeformationGraph, TwoLevelSurface
from syncdiff_jax.mesh import Mesh
from syncdiff_jax.mesh.points import SurfacePoints, points_near
from syncdiff_jax.registration.arap import AsRigidAsPossible, Frames, Points, Schedule
from syncdiff_jax.registration.closest_point_term import ClosestPointTerm, Pins
from syncdiff_jax.registration.rigid import Similarity, best_similarity
from syncdiff_jax.registration.spectral_deformation import deform_spectrally
from syncdiff_jax.registration.unfolding import unfolded

# Lengths are at unit area, where samples are 0.04 apart. Each schedule holds reaches and their rounds.
_COARSE_NORMALS, _SLIDING_NORMALS, _FINE_NORMALS = 0.07, 0.06, 0.035
_FOLLOW, _SETTLE = ((0.08, 6),), ((0.06, 3), (0.03, 3))
_FOLLOW_FINE, _PRESS = ((0.02, 2),), ((0.005, 2), (0.002, 2))
_SLIDE, _AFTER_SLIDING, _AFTER_BENDING = ((0.04, 4), (0.025, 4)), ((0.012, 4),), ((0.025, 4), (0.012, 4))
# Below this articulation, a smooth bending of the whole shape slides less than patches that each may turn.
_STIFF = 0.2
_SLACK = 0.2


@dataclass(frozen=True, eq=False)
class Anchors:
    """Landmarks: spots on the two working meshes that must meet."""

    on_x: SurfacePoints
    on_y: SurfacePoints


@dataclass(frozen=True, eq=False)
class Registration:
    """Y on X, at X's unit area.

    Attributes:
        frames: how each vertex's surroundings turn and grow. They hold the reflection, if there is one.
        on_x, on_y: where each vertex of the other shape lands.
    """

    points: Points
    frames: Frames
    on_x: SurfacePoints
    on_y: SurfacePoints

    @property
    def maps(self) -> PointMaps:
        return PointMaps(self.on_x.nearest_vertices, self.on_y.nearest_vertices)


@dataclass(frozen=True, eq=False)
class NonRigidIcp:
    """Y, which may be a mirror image or only a part, and the X that it is laid on."""

    x: TwoLevelSurface
    y: TwoLevelSurface
    is_part: bool = False
    anchors: Anchors | None = None

    @cached_property
    def _coarse(self) -> AsRigidAsPossible:
        return AsRigidAsPossible(self.y.coarse)

    @cached_property
    def _fine(self) -> AsRigidAsPossible:
        return AsRigidAsPossible(self.y.fine)

    @cached_property
    def _contact(self) -> ClosestPointTerm:
        return ClosestPointTerm(self.x.fine, None if self.is_part else self.x.coarse, _COARSE_NORMALS)

    def from_start(self, start: Similarity) -> Points:
        """Y's samples, bent onto X from a rigid start."""
        contact = ClosestPointTerm(self.x.coarse, self._contact.seekers, _COARSE_NORMALS)
        return self.settled(deform_spectrally(self.y, start, contact))

    def from_goals(self, goals: Points, pinned: bool = False) -> Points:
        """Y's samples, on X and near rough goals for them."""
        return self.settled(self._coarse.follow(goals, _FOLLOW, self._pins(pinned, coarse=True)), pinned)

    def settled(self, samples: Points, pinned: bool = False) -> Points:
        return self._coarse.settle(
            samples, self._contact, self._stiff(_SETTLE), self._pins(pinned, coarse=True)
        )

    def landings(self, samples: Points) -> tuple[Int[np.ndarray, " m"], float]:
        """X's vertex under each sample, and how far the samples' turns stray from their mean."""
        frames = self._coarse.frames(samples)
        images = self._contact.closest(self.y.coarse.moved(samples, frames), _SLACK)[1]
        turns = frames * (3**0.5 / np.linalg.norm(frames, axis=(1, 2), keepdims=True))
        return images, float(np.linalg.norm(turns - turns.mean(axis=0), axis=(1, 2)).mean())

    def carried(
        self, samples: Points, vertices: Int[np.ndarray, " p"]
    ) -> tuple[Points, Int[np.ndarray, " p"]]:
        """Where some of Y's vertices go with its samples, and X's vertex under each."""
        now = self._spread(samples)
        some = replace(
            now, points=now.points[vertices], normals=now.normals[vertices], curvature=now.curvature[vertices]
        )
        return some.points, self._contact.closest(some, _SLACK)[1]

    def polished(self, samples: Points, dense: Int[np.ndarray, " n"] | None = None) -> Registration:
        """Every vertex settles on X, from a map of them all if there is one, or else from the samples."""
        pins = self._pins(True, coarse=False)
        (points, schedule), contact = self._start(samples, dense, pins), self._fine_contact(_FINE_NORMALS)
        points = self._fine.settle(points, contact, self._stiff(schedule), pins)
        points = self._pressed(points, pins)
        frames = self._fine.frames(points)
        now = self.y.fine.moved(points, frames)
        maps = PointMaps(contact.closest(now, _SLACK)[1], contact.found_by(self.x.fine, now, _SLACK)[1])
        return self._located(points, frames, maps)

    def following(self, maps: PointMaps) -> Registration:
        """A smooth surface for maps that must stay as they are."""
        goals = self.x.fine.points[maps.y_to_x]
        points = self._pressed(self._fine.follow(goals, self._stiff(_FOLLOW_FINE), start=goals), None)
        return self._located(points, self._fine.frames(points), maps)

    def _start(
        self, samples: Points, dense: Int[np.ndarray, " n"] | None, pins: Pins | None
    ) -> tuple[Points, Schedule]:
        """Every vertex near its place, and the rounds that are still needed from there."""
        if dense is not None and not pins:
            points = self.x.fine.points[dense]
        elif pins or self.landings(samples)[1] > _STIFF:
            points = self._spread(self.settled(self.settled(samples, pinned=True), pinned=True)).points
        else:
            start = best_similarity(self.y.coarse.points, samples, self.y.coarse.mass)
            return self._spread(
                deform_spectrally(self.y, start, self._contact, finely=True)
            ).points, _AFTER_BENDING
        # A stiff start on which normals count for more slides limbs into place.
        contact = self._fine_contact(_SLIDING_NORMALS)
        return self._fine.settle(points, contact, self._stiff(_SLIDE), pins), _AFTER_SLIDING

    def _fine_contact(self, normal_weight: float) -> ClosestPointTerm:
        return ClosestPointTerm(self.x.fine, None if self.is_part else self.x.fine, normal_weight)

    def _stiff(self, schedule: Schedule) -> Schedule:
        """With a reach below the spacing of X's vertices, Y's would gather at them."""
        spacing = float(np.sqrt(self.x.fine.mass.mean()))
        return [(max(reach, spacing), rounds) for reach, rounds in schedule]

    def _spread(self, samples: Points) -> DeformationGraph:
        """Each vertex moves with the samples around it."""
        y, frames = self.y, self._coarse.frames(samples)
        shifts = y.fine.patches @ (samples - np.einsum("ma,mab->mb", y.coarse.points, frames))
        frames = (y.fine.patches @ frames.reshape(-1, 9)).reshape(-1, 3, 3)
        points = shifts + np.einsum("na,nab->nb", y.fine.points, frames)
        return y.fine.moved(points.astype(np.float32), frames)

    def _pressed(self, points: Points, pins: Pins | None) -> Points:
        return self._fine.settle(
            points, ClosestPointTerm(self.x.fine, None, _FINE_NORMALS / 2, slides=True), _PRESS, pins
        )

    def _located(self, points: Points, frames: Frames, maps: PointMaps) -> Registration:
        x, faces = self.x.operators.mesh, self.y.operators.mesh.faces
        laid = Mesh(points.astype(np.float64), faces[:, ::-1] if self.y.is_reflected else faces)
        points, on_x = unfolded(laid, points_near(x, laid.vertices, maps.y_to_x), x, self.x.fine.on_rim)
        on_y = points_near(Mesh(points, faces), x.vertices, maps.x_to_y)
        return Registration(points, MIRROR @ frames if self.y.is_reflected else frames, on_x, on_y)

    def _pins(self, wanted: bool, *, coarse: bool) -> Pins | None:
        if not (wanted and self.anchors):
            return None
        vertices = self.anchors.on_y.nearest_vertices
        return Pins(
            self.y.cells[vertices] if coarse else vertices, self.anchors.on_x.blend(self.x.fine.points)
        )
