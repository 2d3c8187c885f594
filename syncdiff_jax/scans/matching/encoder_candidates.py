"""The maps that the shipped encoder proposes. It knows people, animals, their parts, and hands."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
from jaxtyping import Float, Int

from syncdiff_jax.choices import FREE_WEIGHTS
from syncdiff_jax.encoder.weights import load_weights
from syncdiff_jax.evaluation.prediction import unit_features
from syncdiff_jax.geometry.nearest import nearest
from syncdiff_jax.geometry.prepared import Prepared
from syncdiff_jax.geometry.two_level import TwoLevelSurface
from syncdiff_jax.runtime import in_threads
from syncdiff_jax.scans.matching.candidates import Jobs, Ranked
from syncdiff_jax.scans.matching.orientation import sampled_features
from syncdiff_jax.scans.matching.problem import LEEWAY, Candidate, Framing, Problem

# At unit area. Between incomplete shapes, a match counts if it leads back to within this.
_ROUND_TRIP = 0.1
# At unit area: a neighbourhood that shows a map's orientation, and the distances that show its scale.
_NEAR, _MEASURED = 0.12, (0.15, 0.5)
# The lengths at which a part is shown to the encoder. The least is that of a sixteenth of the whole's area.
_SIZES = (0.8, 0.64, 0.5, 0.4, 0.32, 0.25)
# A map has a scale if half of those distances grow by the same factor, to within this logarithm.
_ONE_SCALE = 0.15
# A map reflects the shape if it reverses this share of the neighbourhoods.
_REVERSED = 0.7

shipped = cache(partial(load_weights, FREE_WEIGHTS))


def by_encoder(problem: Problem, _: Ranked, *, whole: bool) -> Jobs:
    x, y = problem.x, problem.y
    # It can pass on a long bone, but is less exact there than rigid ICP.
    if x.shuns_shipped or y.shuns_shipped or (whole and not problem.has_limbs):
        return
    # A body fits its mirror image too, so that is tried only on request, and then beside the direct map.
    for mirrored in problem.sides if problem.sides[0] else (False,):
        seen = y.mirrored if mirrored else y
        if whole:
            yield partial(_candidate, problem, seen, None, _maps(x, seen)[0])
        else:
            yield from _incomplete(problem, seen)


def _incomplete(problem: Problem, y: Prepared) -> Jobs:
    """At the files' own scale, at the one that the encoder finds most familiar, and at what its map shows."""
    x, own = problem.x, problem.scales[0]

    def at(scale: float) -> tuple[Prepared, Prepared]:
        """The smaller as a part of the larger."""
        return (x, replace(y, scale=scale)) if scale <= 1 else (replace(x, scale=1 / scale), y)

    def familiarity(scale: float) -> float:
        """Where the encoder is unsure, its features are a blend of many places, and so are like none."""
        whole, part = at(scale)[:: 1 if scale <= 1 else -1]
        likeness = sampled_features(shipped(), part) @ unit_features(shipped(), whole).T
        return float(likeness.max(axis=1).mean())

    on_x, on_y = problem.surfaces(False)
    scales = [1.0, *_SIZES * on_y.is_open, *(1 / size for size in _SIZES * on_x.is_open)]
    familiar = max(scales, key=familiarity)
    maps = _maps(*at(familiar), on_y)
    shown = _scale_of(on_x, on_y, maps[0])
    yield partial(_candidate, problem, y, shown or own, *maps)
    for scale in [own, shown] if shown and abs(np.log(shown / own)) > np.log(LEEWAY) else [own]:
        yield partial(_candidate, problem, y, scale, *_maps(*at(scale), on_y))


def _maps(
    x: Prepared, y: Prepared, part: TwoLevelSurface | None = None
) -> tuple[Int[np.ndarray, " n"], Float[np.ndarray, " m"] | None]:
    """For each of Y's vertices. If Y may be this `part`, also how far each of its samples is trusted."""
    on_x, on_y = in_threads(partial(unit_features, shipped()), (x, y))
    y_to_x = nearest(on_y, on_x, reach=0.3)
    if part is None:
        return y_to_x, None
    trips = part.fine.points[nearest(on_x[y_to_x[part.samples]], on_y)] - part.coarse.points
    return y_to_x, np.exp(-np.vecdot(trips, trips) / _ROUND_TRIP**2)


def _candidate(
    problem: Problem,
    y: Prepared,
    scale: float | None,
    y_to_x: Int[np.ndarray, " n"],
    trusted: Float[np.ndarray, " m"] | None = None,
) -> Candidate:
    """A left and a right hand have the same features, so their map reflects the shape unasked."""
    share = _reversed_share(*problem.surfaces(scale is None), y_to_x)
    differs = len(problem.sides) > 1 and (1 - share if y.is_reflected else share) > _REVERSED
    framing = Framing(y.is_reflected != differs, scale)
    found = problem.from_dense(f"the {FREE_WEIGHTS} encoder", framing, y_to_x, trusted)
    return replace(found, shows_side=differs)


def _reversed_share(x: TwoLevelSurface, y: TwoLevelSurface, y_to_x: Int[np.ndarray, " n"]) -> float:
    """Of the neighbourhoods on Y, by the linear map that fits each best."""
    images, near = y_to_x[y.samples], (y.distances < _NEAR).astype(np.float32)
    near /= near.sum(axis=1, keepdims=True)
    here, there = y.coarse.points, x.fine.points[images]
    products = (near @ (there[:, :, None] * here[:, None, :]).reshape(-1, 9)).reshape(-1, 3, 3)
    linear = products - (near @ there)[:, :, None] * (near @ here)[:, None, :]
    cofactors = np.cross(np.roll(linear, -1, axis=1), np.roll(linear, -2, axis=1))
    return float(np.mean(np.einsum("ni,nij,nj->n", x.fine.normals[images], cofactors, y.coarse.normals) < 0))


def _scale_of(x: TwoLevelSurface, y: TwoLevelSurface, y_to_x: Int[np.ndarray, " n"]) -> float | None:
    cells = x.cells[y_to_x[y.samples]]
    measured = (y.distances > _MEASURED[0]) & (y.distances < _MEASURED[1])
    if not measured.any():
        return None
    logs = np.log(x.distances[cells][:, cells][measured] / y.distances[measured] + 1e-3)
    middle = np.median(logs)
    return float(np.exp(middle)) if np.median(np.abs(logs - middle)) < _ONE_SCALE and middle > -2 else None
