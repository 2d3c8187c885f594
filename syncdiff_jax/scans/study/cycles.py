"""How a template is matched with each shape: directly, and indirectly through the most similar shapes."""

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
from syncdiff_jax.scans.matching.advice import advice_on
from syncdiff_jax.scans.matching.problem import SIDES, Framing, Problem
from syncdiff_jax.scans.matching.registration.non_rigid_icp import NonRigidIcp, Registration
from syncdiff_jax.scans.matching.registration.rigid import best_similarity
from syncdiff_jax.scans.matching.scoring import DIFFERENT, DOUBTFUL
from syncdiff_jax.scans.matching.search import GLANCE, Round, search, verdict_on
from syncdiff_jax.scans.matching.solving import can_restart

_NEIGHBOURS = 3
_SIGNATURE_EIGENPAIRS, _FORM_SAMPLES = 10, 200


@dataclass(frozen=True, eq=False)
class CoarseMatch:
    """The template's samples on one shape.

    Attributes:
        places, images: where each sample lies at the shape's unit area, and the vertex under it.
        cost: the candidate's, of the worse leg.
        dense: an encoder's match for every vertex, if its map won.
        cycle_error: how far the other matches lie from this one, in the mean.
        scale: the template's beside the shape if either is incomplete, and otherwise 0.
            No cycle checks such a match.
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
    match: CoarseMatch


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
    mirror: str,
    rounds: Sequence[Round] = (),
    file_scale: float | None = None,
) -> CoarseMatch:
    """`mirror` is as for `match`. With a `file_scale`, as `Problem` has it, either may be incomplete."""
    if shape.key == template.key:
        return CoarseMatch(
            False, shape.levels.coarse.points, shape.levels.samples, 0.0, 1.0, "being the template"
        )
    problem = Problem(
        shape, template, sides=SIDES[mirror], keeps_side=mirror != "auto", file_scale=file_scale
    )
    verdict = verdict_on(problem, search(problem, rounds))
    best, advice = verdict.winner, advice_on(problem, verdict)
    warning = advice.reason if advice else ""
    found = CoarseMatch(
        best.mirrored, best.samples, best.images, best.cost, verdict.quality, best.method, warning
    )
    return replace(found, dense=best.dense, scale=best.framing.scale or 0.0)


def choose_neighbours(
    template: Prepared, matches: Sequence[CoarseMatch], signatures: Float[np.ndarray, "shapes d"]
) -> list[list[int]]:
    """For each shape, the most similar of those whose own match is accepted."""
    rest = template.levels.coarse.points[:_FORM_SAMPLES]
    forms = np.array(
        [
            _like(rest, match.places[:_FORM_SAMPLES] @ (MIRROR if match.mirrored else np.eye(3)))
            for match in matches
        ]
    )
    is_accepted = np.array([match.quality > DOUBTFUL for match in matches])
    usable, chosen = (
        np.flatnonzero(is_accepted & np.array([match.cost > 0 and not match.scale for match in matches])),
        [],
    )
    for index, match in enumerate(matches):
        # A doubtful map says nothing of a shape's form.
        keys, others = forms if is_accepted[index] else signatures, usable[usable != index]
        order = np.argsort(cdist(keys[[index]], keys[others])[0])
        chosen.append(others[order[:_NEIGHBOURS]].tolist() if match.cost and not match.scale else [])
    return chosen


def agreed_match(
    shape: Prepared, direct: CoarseMatch, neighbours: Sequence[Neighbour], mirror: str
) -> CoarseMatch:
    """Asks one neighbour after another, until two matches agree and one of them is accepted."""
    x, matches, group = shape.levels, [direct], [direct]
    for neighbour in neighbours:
        matches.append(_through(shape, neighbour, direct if len(matches) == 1 else None, mirror))
        groups = ([other for other in matches if _apart(x, one, other) < DIFFERENT] for one in matches)
        group = max(groups, key=lambda some: sum(match.quality for match in some))
        if len(group) > 1 and max(match.quality for match in group) > DOUBTFUL:
            break
    surest = max(group, key=lambda match: match.quality)
    # One leg is more exact than two, so the others only vouch for the direct match.
    chosen = replace(direct if direct in group else surest, quality=surest.quality, warning=surest.warning)
    errors = [_apart(x, chosen, match) for match in matches if match.places is not chosen.places]
    chosen = replace(chosen, cycle_error=float(np.mean(errors or [0])))
    if 2 * len(group) > len(matches):
        return chosen
    warning = f"only {len(group)} of its {len(matches)} direct and indirect matches with the template agree"
    return replace(chosen, quality=min(chosen.quality, len(group) / len(matches)), warning=warning)


def registration_of(
    template: Prepared, shape: Prepared, found: CoarseMatch
) -> tuple[NonRigidIcp, Registration]:
    problem, framing = (
        Problem(shape, template, sides=(found.mirrored,)),
        Framing(found.mirrored, found.scale or None),
    )
    icp = problem.icp(framing)
    if shape.key == template.key:
        return icp, icp.following(PointMaps(*[np.arange(shape.size)] * 2))
    winner = replace(problem.measured(found.method, framing, found.places), dense=found.dense)
    return icp, icp.registered(found.places, found.dense, can_restart(problem, winner))


def _like(rest: Float[np.ndarray, "m 3"], points: Float[np.ndarray, "m 3"]) -> Float[np.ndarray, " 3m"]:
    return best_similarity(points, rest)(points).ravel()


def _apart(x: TwoLevelSurface, one: CoarseMatch, other: CoarseMatch) -> float:
    """A map and its mirror image are always different."""
    apart = float(x.distances[x.cells[one.images], x.cells[other.images]].mean())
    return apart if one.mirrored == other.mirrored else max(apart, DIFFERENT)


def _through(shape: Prepared, neighbour: Neighbour, expected: CoarseMatch | None, mirror: str) -> CoarseMatch:
    """A glance is enough if it bears out the match that is `expected`, which it does not look at."""
    if mirror != "auto":
        mirror = "no" if (mirror == "yes") == neighbour.match.mirrored else "yes"
    if expected and expected.dense is None:
        match = _composed(shape, neighbour, direct_match(neighbour.shape, shape, mirror, GLANCE))
        if expected.quality > DOUBTFUL and _apart(shape.levels, match, expected) < DIFFERENT:
            return replace(match, quality=min(match.quality, expected.quality), warning=expected.warning)
    return _composed(shape, neighbour, direct_match(neighbour.shape, shape, mirror))


def _composed(shape: Prepared, neighbour: Neighbour, leg: CoarseMatch) -> CoarseMatch:
    icp, first = Problem(shape, neighbour.shape).icp(Framing(leg.mirrored)), neighbour.match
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
