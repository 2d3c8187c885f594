"""Deforming a surface as rigidly as possible (Sorkine and Alexa 2007), by overlapping patches."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse
from jaxtyping import Float

from syncdiff_jax.geometry.eigenbasis import factorised
from syncdiff_jax.geometry.two_level import DeformationGraph
from syncdiff_jax.scans.matching.registration.closest_point_term import ClosestPointTerm, Pins, Pull
from syncdiff_jax.scans.matching.registration.rigid import best_similarity

Points = Float[np.ndarray, "n 3"]
Frames = Float[np.ndarray, "n 3 3"]
# Reaches, and the rounds at each.
Schedule = Sequence[tuple[float, int]]

# Below one, so that a patch resists growing and shrinking a little.
_GROWTH = 0.75
# A pin pulls as hard as this share of the area.
_PIN_WEIGHT = 0.1
# Keeps a loose piece that heeds no goal from drifting off.
_DRAG = 1e-5
_POLAR_ROUNDS = 7
# The four entries of each entry's minor, in a flattened 3 × 3 matrix.
_MINORS = np.array(
    [
        np.roll(np.arange(9).reshape(3, 3), (-i, -j), (0, 1)).ravel()
        for i, j in ((1, 1), (2, 2), (1, 2), (2, 1))
    ]
)


class AsRigidAsPossible:
    """Minimises Σ mass |p − goal|² + reach² Σ link |(p_i − p_j) − (v_i − v_j) J|² for rest points v.

    J is the local rotation and growth. So `reach` is the length over which a pull spreads.
    """

    def __init__(self, net: DeformationGraph) -> None:
        self.net = net
        links, size = net.links.tocoo(), len(net.points)
        self._laplacian = (scipy.sparse.diags_array(net.links.sum(axis=1)) - net.links).astype(np.float64)
        steps = links.data[:, None] * (net.points[links.row] - net.points[links.col])
        # Row 3i + a takes positions to Σ_j link (v_i − v_j)_a (p_i − p_j).
        rows = np.tile((3 * links.row[:, None] + np.arange(3)).ravel(), 2)
        columns = np.repeat(np.r_[links.row, links.col], 3)
        self._moments = scipy.sparse.csr_array(
            (np.r_[steps, -steps].ravel(), (rows, columns)), (3 * size, size)
        )
        self._gather = scipy.sparse.csr_array(net.patches.T)
        self._spread = np.maximum(np.trace(self._covariances(net.points), axis1=1, axis2=2), 1e-20)

    def frames(self, points: Points) -> Frames:
        """J at each point: rows of the rest shape times it are rows of the deformed shape."""
        covariances = self._covariances(points)
        rotations = nearest_rotations(covariances)
        growth = np.clip((rotations * covariances).sum(axis=(1, 2)) / self._spread, 0.3, 3) ** _GROWTH
        return (self.net.patches @ (growth[:, None] * rotations.reshape(-1, 9))).reshape(-1, 3, 3)

    def follow(
        self,
        goals: Points,
        schedule: Schedule,
        pins: Pins | None = None,
        start: Points | None = None,
        trusted: Float[np.ndarray, " n"] | None = None,
    ) -> Points:
        """The shape that fixed goals pull it into. From a rigid start, no limb twists or turns inside out.

        A point whose goal is not `trusted` is moved along by its neighbours.
        """
        mass = self.net.mass if trusted is None else self.net.mass * (trusted + _DRAG)

        def pull(now: DeformationGraph) -> Pull:
            return Pull(mass[:, None] * (goals - now.points), mass.copy())

        if start is None:
            start = best_similarity(self.net.points, goals, mass)(self.net.points)
        return self._relax(start, pull, schedule, pins, mass)

    def settle(
        self, points: Points, contact: ClosestPointTerm, schedule: Schedule, pins: Pins | None = None
    ) -> Points:
        """Registers it to a surface."""
        return self._relax(points, contact.pull, schedule, pins, self.net.mass)

    def _relax(
        self,
        points: Points,
        pull_at: Callable[[DeformationGraph], Pull],
        schedule: Schedule,
        pins: Pins | None,
        inertia: Float[np.ndarray, " n"],
    ) -> Points:
        for reach, rounds in schedule:
            for index in range(rounds):
                frames = self.frames(points)
                force, weight = pull_at(self.net.moved(points, frames))
                if pins:
                    np.add.at(force, pins.indices, _PIN_WEIGHT * (pins.places - points[pins.indices]))
                    np.add.at(weight, pins.indices, _PIN_WEIGHT)
                if not index:
                    # One factorisation serves a reach's rounds. Weights that outgrow it are cut down.
                    held = weight + 0.02 * inertia
                    solve = factorised(reach**2 * self._laplacian + scipy.sparse.diags_array(held))
                force *= (held / np.maximum(weight, held))[:, None]
                turned = self._moments.T @ frames.reshape(-1, 3) / 2
                points = solve(held[:, None] * points + force + reach**2 * turned).astype(np.float32)
        return points

    def _covariances(self, points: Points) -> Float[np.ndarray, "patches 3 3"]:
        return (self._gather @ (self._moments @ points).reshape(-1, 9)).reshape(-1, 3, 3)


def nearest_rotations(matrices: Float[np.ndarray, "*b 3 3"]) -> Float[np.ndarray, "*b 3 3"]:
    """The polar factors, without reflection, in a tenth of the time that as many SVDs take.

    Adding the cofactors keeps the singular vectors, and rotations σ₁ − σ₂ into (σ₁ − σ₂)(1 − σ₃).
    """
    now = np.ascontiguousarray(matrices.reshape(-1, 9).T)
    now = now + np.eye(3, dtype=now.dtype).reshape(9, 1) * (1e-4 * np.abs(now).max(axis=0) + 1e-15)
    for left in range(_POLAR_ROUNDS, -1, -1):
        now *= np.sqrt(3 / np.einsum("an,an->n", now, now))
        if left:
            a, b, c, d = now[_MINORS]
            now += a * b - c * d
    return now.T.reshape(matrices.shape)
