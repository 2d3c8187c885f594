"""What a broken specimen lacks, as a model's posterior mean (Albrecht et al. 2013).

A few specimens span too few shapes to fit another. So the prior is a Gaussian process (Lüthi et al. 2018):
the model's modes, a similarity, and smooth displacements with the model's own total variance.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from syncdiff_jax.scans.matching.registration.rigid import best_similarity
from syncdiff_jax.scans.study.shape_model.components import ShapeModel, Vertices
from syncdiff_jax.scans.study.shape_model.procrustes import centroid_size

# In units of the mean's root-mean-square radius: the reach of the smooth displacements, the freedom of the
# similarity, the least spread of the prior, and how far past the break the specimen's own detail fades.
_REACH, _FREEDOM, _LEAST_SPREAD, _FADE = 1.2, 0.3, 0.01, 0.15
# The mean misfit that is taken for noise, as a share of the prior's spread.
_NOISE = 0.15
# Along the surface, a registration is far less sure than across it: it may squeeze a shaft.
_ALONG = 0.0003
_CENTRES, _MOST_VERTICES, _ROUNDS, _NEIGHBOURS = 100, 8000, 30, 12


class Samples(NamedTuple):
    """Evenly spread points of the specimen's own surface, without its break."""

    points: Float[np.ndarray, "s 3"]
    normals: Float[np.ndarray, "s 3"]


def complete(
    model: ShapeModel, registered: Vertices, is_present: Bool[np.ndarray, " n"], samples: Samples
) -> Vertices:
    """The `registered` vertices where they are present, and the model's best guess at the others."""
    if is_present.all():
        return registered
    fitted = _fitted(model, registered, model.points[is_present[model.points]], samples)
    gaps, nearest = KDTree(fitted[is_present]).query(fitted[~is_present], _NEIGHBOURS)
    weights = 1 / (gaps**2 + 1e-30)
    details = np.einsum(
        "ak,akd->ad", weights / weights.sum(1, keepdims=True), (registered - fitted)[is_present][nearest]
    )
    completed = registered.copy()
    fade = np.exp(-((gaps[:, :1] / (_FADE * _radius(fitted[model.points]))) ** 2))
    completed[~is_present] = fitted[~is_present] + fade * details
    return completed


class _Prior:
    """Shapes are the mean plus a sum of displacements, whose coefficients are standard normal."""

    def __init__(self, model: ShapeModel, size_spread: float) -> None:
        self.model, self.size_spread, form = model, size_spread, model.mean[model.points]
        self.centre, self.radius, self.centres = form.mean(axis=0), _radius(form), form[:_CENTRES]
        self.spread = max(float(np.sqrt(model.variances.sum() / form.size)), _LEAST_SPREAD * self.radius)
        values, vectors = np.linalg.eigh(self._kernel(self.centres))
        is_kept = values > 1e-4 * values[-1]
        self._whitening = self.spread * vectors[:, is_kept] / np.sqrt(values[is_kept])

    def displacements(self, rows: Int[np.ndarray, " r"]) -> Float[np.ndarray, "coefficients r 3"]:
        model, points = self.model, self.model.mean[rows]
        arms, axes = points - self.centre, np.eye(3)[:, None]
        rigid = _FREEDOM * np.r_[np.broadcast_to(self.radius * axes, (3, *arms.shape)), np.cross(axes, arms)]
        smooth = (self._kernel(points) @ self._whitening).T[:, None, :, None] * axes
        modes = model.modes[:, rows] * np.sqrt(model.variances[: len(model.modes), None, None])
        return np.concatenate([modes, rigid, self.size_spread * arms[None], smooth.reshape(-1, *arms.shape)])

    def shape(self, coefficients: Float[np.ndarray, " coefficients"]) -> Vertices:
        blocks = np.array_split(np.arange(count := len(self.model.mean)), 1 + count // 4096)
        return self.model.mean + np.vstack(
            [np.tensordot(coefficients, self.displacements(rows), 1) for rows in blocks]
        )

    def _kernel(self, points: Float[np.ndarray, "r 3"]) -> Float[np.ndarray, "r centres"]:
        return np.exp(-cdist(points, self.centres, "sqeuclidean") / (2 * (_REACH * self.radius) ** 2))


def _fitted(
    model: ShapeModel, registered: Vertices, known: Int[np.ndarray, " k"], samples: Samples
) -> Vertices:
    """To the registration, then to the surface, whose points seek the model's: so the break holds nothing."""
    scale = centroid_size(model.mean[known]) / centroid_size(registered[known])
    # The study's sizes say how large the whole was, unless it is far outside them, as in another unit.
    if (oddness := abs(np.log(scale))) < _FREEDOM:
        scale, prior = 1.0, _Prior(model, np.clip(model.size_spread, oddness / 2, _FREEDOM))
    else:
        prior = _Prior(model, _FREEDOM)
    rows = np.r_[known, np.arange(0, len(model.mean), 1 + len(model.mean) // _MOST_VERTICES)]
    moves, rest = prior.displacements(rows).astype(np.float32), model.mean[rows]
    count, noise = len(known), (_NOISE * prior.spread) ** 2 * np.eye(len(moves))
    along = moves[:, :count].reshape(len(moves), -1).astype(np.float64)
    along_system = along @ along.T / count
    placing = best_similarity(registered[known], rest[:count], scale=scale)
    along_force = along @ (placing(registered[known]) - rest[:count]).ravel() / count
    coefficients = np.linalg.solve(along_system + noise, along_force)
    points, normals = placing(samples.points), samples.normals @ placing.rotation
    for _ in range(_ROUNDS):
        shape = rest + np.tensordot(coefficients.astype(np.float32), moves, 1)
        gaps, found = KDTree(shape).query(points)
        trust = 1 / (1 + (gaps / (3 * np.median(gaps) + 1e-30)) ** 2) / len(points)
        across = np.einsum("csd,sd->cs", moves[:, found], normals)
        system = _ALONG * along_system + across * trust @ across.T
        force = _ALONG * along_force + across * trust @ np.vecdot(points - rest[found], normals)
        coefficients = np.linalg.solve(system + noise, force)
    return (prior.shape(coefficients) - placing.shift) @ placing.rotation.T / placing.scale


def _radius(form: Float[np.ndarray, "p 3"]) -> float:
    return centroid_size(form) / len(form) ** 0.5
