"""How a template reaches each shape of a collection: directly, and through the shapes most like it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial.distance import cdist, pdist

from syncdiff_jax.core.conversion import PointMaps
from syncdiff_jax.geometry.prepared import Prepared
from syncdiff_jax.geometry.sampling import spread_vertices
from syncdiff_jax.geometry.two_level import MIRROR, TwoLevelSurface
from syncdiff_jax.scans.matching.advice import warning_of
from syncdiff_jax.scans.matching.problem import Framing, Problem
from syncdiff_jax.scans.matching.registration.non_rigid_icp import NonRigidIcp, Registration
from syncdiff_jax.scans.matching.registration.rigid import best_similarity
from syncdiff_jax.scans.matching.scoring import DIFFERENT, DOUBTFUL
from syncdiff_jax.scans.matching.search import GLANCE, Round, search, verdict_on

_NEIGHBOURS = 3
_SIGNATURE_EIGENPAIRS, _FORM_SAMPLES = 10, 200


@dataclass(frozen=True, eq=False)
class CoarseMatch:
    """The template's samples on one shape.

    Attributes:
        places, images: where each sample lies at the shape's unit area, and the vertex under it.
        cost: the judge's, of the worse leg.
        dense: an encoder's match for every vertex, if its map won.
        cycle_error: how far the other routes lie from this one, in the mean.
        scale: the template's beside the shape if either is incomplete, and otherwise 0.
            No cycle checks such a route.
    """

    mirrored: bool
    places: Float[np.ndarray, "m 3"]
    images: Int[np.ndarray, " m"]
    cost: float
    quality: float
    method: str
    warning: str = ""
    dense: Int[np.ndarray, " n"] | None = None
    cycle_error: float = 0.0
    scale: float = 0.0


class Neighbour(NamedTuple):
    name: str
    shape: Prepared
    route: CoarseMatch


def signature(shape: Prepared) -> Float[np.ndarray, " d"]:
    """Like shapes have like ones, whatever their place, size and side. It needs no map."""
    operators = shape.operators
    spectrum = np.log(operators.eigenvalues[1:_SIGNATURE_EIGENPAIRS] + 1) / 2
    lengths = pdist(operators.vertices[spread_vertices(operators, _FORM_SAMPLES, seed=0)])
    return np.r_[spectrum, np.log(np.quantile(lengths, np.linspace(0.05, 0.95, 10)) + 1e-6)]


def most_central(signatures: Float[np.ndarray, "shapes d"]) -> int:
    return int(np.argmin([np.linalg.norm(signatures - each, axis=1).sum() for each in signatures]))


def direct_match(
    template: Prepared,
    shape: Prepared,
    may_mirror: bool,
    rounds: Sequence[Round] = (),
    file_scale: float | None = None,
) -> CoarseMatch:
    """With a `file_scale`, as `Problem` has it, either may be incomplete."""
    if shape.key == template.key:
        return CoarseMatch(
            False, shape.levels.coarse.points, shape.levels.samples, 0.0, 1.0, "being the template"
        )
    problem = Problem(shape, template, keeps_side=not may_mirror, file_scale=file_scale)
    verdict = verdict_on(problem, search(problem, rounds))
    best, warning = verdict.winner, warning_of(problem, verdict) or ""
    found = CoarseMatch(
        best.mirrored, best.samples, best.images, best.cost, verdict.quality, best.method, warning
    )
    return replace(found, dense=best.dense, scale=best.framing.scale or 0.0)


def choose_neighbours(
    template: Prepared, routes: Sequence[CoarseMatch], signatures: Float[np.ndarray, "shapes d"]
) -> list[list[int]]:
    """For each shape, the likest of those whose own route is believed."""
    rest = template.levels.coarse.points[:_FORM_SAMPLES]
    forms = np.array(
        [
            _like(rest, route.places[:_FORM_SAMPLES] @ (MIRROR if route.mirrored else np.eye(3)))
            for route in routes
        ]
    )
    is_believed = np.array([route.quality > DOUBTFUL for route in routes])
    usable, chosen = (
        np.flatnonzero(is_believed & np.array([route.cost > 0 and not route.scale for route in routes])),
        [],
    )
    for index, route in enumerate(routes):
        # A doubtful map says nothing of a shape's form.
        keys, others = forms if is_believed[index] else signatures, usable[usable != index]
        order = np.argsort(cdist(keys[[index]], keys[others])[0])
        chosen.append(others[order[:_NEIGHBOURS]].tolist() if route.cost and not route.scale else [])
    return chosen


def agreed_match(
    shape: Prepared, direct: CoarseMatch, neighbours: Sequence[Neighbour], may_mirror: bool
) -> CoarseMatch:
    """Asks one neighbour after another, until two routes agree and one of them is believed."""
    x, routes, group = shape.levels, [direct], [direct]
    for neighbour in neighbours:
        routes.append(_through(shape, neighbour, direct if len(routes) == 1 else None, may_mirror))
        groups = ([other for other in routes if _apart(x, one, other) < DIFFERENT] for one in routes)
        group = max(groups, key=lambda some: sum(route.quality for route in some))
        if len(group) > 1 and max(route.quality for route in group) > DOUBTFUL:
            break
    surest = max(group, key=lambda route: route.quality)
    # One leg is more exact than two, so the others only vouch for the direct route.
    chosen = replace(direct if direct in group else surest, quality=surest.quality, warning=surest.warning)
    errors = [_apart(x, chosen, route) for route in routes if route.places is not chosen.places]
    chosen = replace(chosen, cycle_error=float(np.mean(errors or [0])))
    if 2 * len(group) > len(routes):
        return chosen
    warning = (
        f"its cycles disagree: only {len(group)} of {len(routes)} routes from the template give this map"
    )
    return replace(chosen, quality=min(chosen.quality, len(group) / len(routes)), warning=warning)


def registration_of(
    template: Prepared, shape: Prepared, route: CoarseMatch
) -> tuple[NonRigidIcp, Registration]:
    icp = _icp(template, shape, route)
    return icp, icp.following(
        PointMaps(*[np.arange(shape.size)] * 2)
    ) if shape.key == template.key else icp.registered(route.places, route.dense)


def _icp(moving: Prepared, fixed: Prepared, route: CoarseMatch) -> NonRigidIcp:
    return Problem(fixed, moving, sides=(route.mirrored,)).icp(Framing(route.mirrored, route.scale or None))


def _like(rest: Float[np.ndarray, "m 3"], points: Float[np.ndarray, "m 3"]) -> Float[np.ndarray, " 3m"]:
    return best_similarity(points, rest, np.ones(len(rest)))(points).ravel()


def _apart(x: TwoLevelSurface, one: CoarseMatch, other: CoarseMatch) -> float:
    """A map and its mirror image are always different."""
    apart = float(x.distances[x.cells[one.images], x.cells[other.images]].mean())
    return apart if one.mirrored == other.mirrored else max(apart, DIFFERENT)


def _through(
    shape: Prepared, neighbour: Neighbour, expected: CoarseMatch | None, may_mirror: bool
) -> CoarseMatch:
    """A glance is enough if it bears out the route that is `expected`, which it does not look at."""
    if expected and expected.dense is None:
        route = _composed(shape, neighbour, direct_match(neighbour.shape, shape, may_mirror, GLANCE))
        if expected.quality > DOUBTFUL and _apart(shape.levels, route, expected) < DIFFERENT:
            return replace(route, quality=min(route.quality, expected.quality), warning=expected.warning)
    return _composed(shape, neighbour, direct_match(neighbour.shape, shape, may_mirror))


def _composed(shape: Prepared, neighbour: Neighbour, leg: CoarseMatch) -> CoarseMatch:
    icp, first = _icp(neighbour.shape, shape, leg), neighbour.route
    places, images = icp.moved_along(leg.places, first.images)
    quality, method = min(first.quality, leg.quality), f"way of {neighbour.name}"
    return CoarseMatch(
        first.mirrored != leg.mirrored,
        places,
        images,
        max(leg.cost, first.cost),
        quality,
        method,
        leg.warning,
    )
