"""Generalised Procrustes analysis (Gower 1975), without reflection. A form is one specimen's points."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from syncdiff_jax.scans.matching.registration.rigid import Similarity, best_similarity

Form = Float[np.ndarray, "p 3"]
Forms = Float[np.ndarray, "specimens p 3"]

_MOST_ROUNDS, _SETTLED = 50, 1e-9


@dataclass(frozen=True, eq=False)
class Consensus:
    """The mean form, at the specimens' mean centroid size. With `keeps_size` they are only moved onto it."""

    mean: Form
    keeps_size: bool = False

    def placing(self, form: Form) -> Similarity:
        scale = 1.0 if self.keeps_size else centroid_size(self.mean) / centroid_size(form)
        return best_similarity(form, self.mean, scale=scale)

    def cosine(self, placed: Form) -> float:
        """How much of the mean the tangent projection takes out of a placed form."""
        centre = self.mean.mean(axis=0)
        along = np.sum((placed - centre) * (self.mean - centre)) / centroid_size(self.mean) ** 2
        return 1.0 if self.keeps_size else float(along)

    def coordinates(self, form: Form) -> Form:
        """Superimposed and, unless it keeps its size, projected at right angles onto the tangent space."""
        placed = self.placing(form)(form)
        return placed + (1 - self.cosine(placed)) * (self.mean - self.mean.mean(axis=0))


def consensus(forms: Forms, like: Form, keeps_size: bool = False) -> Consensus:
    """It stands where `like` does."""
    size = float(np.mean([centroid_size(form) for form in forms]))
    mean = best_similarity(forms[0], like, scale=size / centroid_size(forms[0]))(forms[0])
    for _ in range(_MOST_ROUNDS):
        before, placing = mean, Consensus(mean, keeps_size).placing
        mean = sum((placing(form)(form) for form in forms), np.zeros(like.shape)) / len(forms)
        mean = best_similarity(mean, like, scale=1.0 if keeps_size else size / centroid_size(mean))(mean)
        if np.linalg.norm(mean - before) < _SETTLED * size:
            break
    return Consensus(mean, keeps_size)


def centroid_size(form: Form) -> float:
    return float(np.linalg.norm(form - form.mean(axis=0))) or 1e-300
