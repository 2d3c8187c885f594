"""The order in which candidates are tried. Cheap ones go first, and a clear winner ends the search."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
from jaxtyping import Int

from syncdiff_jax.geometry.bending_change import typical_change
from syncdiff_jax.matching import candidates as sources
from syncdiff_jax.matching.candidates import Candidate, Problem, Source
from syncdiff_jax.matching.judge import Verdict, judged
from syncdiff_jax.runtime import in_threads

# An encoder is at home on a pair if its map costs less than `_FAIR`, and this share of it is borne out.
_AT_HOME = 0.9
_EXCELLENT, _GOOD, _FAIR = 0.15, 0.2, 0.25
# Below this articulation the source has moved almost rigidly.
_POSED = 0.4
_CLEAR_LEAD, _BELIEVED = 1.25, 0.7
# An encoder's matches are finer than the judge can see. With full support it wins at a slightly higher cost.
_ENCODERS_EDGE, _FULL_SUPPORT = 1.08, 0.985
# At unit area, samples are about this far apart.
_BESIDE, _ALMOST_ALL = 0.05, 0.75


def _is_at_home(candidate: Candidate) -> bool:
    return candidate.cost < _FAIR and candidate.support > _AT_HOME


def _humans(*, on_rods: bool) -> Source:
    """The encoder can pass on a long bone, but is less exact there than an alignment, so it goes last."""

    def source(pair: Problem, so_far: Sequence[Candidate]) -> Iterable[Callable[[], Candidate]]:
        are_rods = max(pair.x.levels.detour, pair.y.levels.detour) <= 0
        return sources.encoder("humans")(pair, so_far) if are_rods == on_rods else ()

    return source


def _is_posed_body(_: Problem, verdict: Verdict) -> bool:
    """Alignment in space can add nothing then, and a body is never mirrored."""
    return _is_at_home(verdict.winner) and verdict.winner.articulation > _POSED


def _is_rigid(pair: Problem, verdict: Verdict) -> bool:
    """An alignment in space may exchange limbs that lie side by side, and still cost little."""
    is_clear = verdict.winner.articulation < _POSED and verdict.lead > _CLEAR_LEAD
    return is_clear and not pair.has_limbs


def _is_excellent(pair: Problem, verdict: Verdict) -> bool:
    return _is_at_home(verdict.winner) or (verdict.winner.cost < _EXCELLENT and _is_rigid(pair, verdict))


def _is_good(_: Problem, verdict: Verdict) -> bool:
    winner = verdict.winner
    return winner.articulation < _POSED or (winner.cost < _GOOD and not winner.mirrored)


def _is_fair(pair: Problem, verdict: Verdict) -> bool:
    return verdict.winner.cost < _FAIR and _is_believed(pair, verdict)


def _is_believed(_: Problem, verdict: Verdict) -> bool:
    return verdict.quality > _BELIEVED


# Each round's sources, and the test that ends the search after it.
Round = tuple[Sequence[Source], Callable[[Problem, Verdict], bool]]
_WHOLE: Sequence[Round] = (
    ((_humans(on_rods=False), sources.by_anchors), _is_posed_body),
    ((sources.in_space(4, 3),), _is_excellent),
    ((sources.tightened,), _is_rigid),
    ((sources.by_extremities,), lambda *_: False),
    ((sources.turned_over,), _is_good),
    ((sources.by_symmetries,), _is_fair),
    ((sources.by_symmetries,), _is_believed),
    ((_humans(on_rods=True), sources.encoder("animals"), sources.encoder("topkids")), _is_believed),
)
_PART: Sequence[Round] = (
    ((sources.in_space(8, 6), sources.by_anchors), _is_excellent),
    ((sources.encoder("partial"),), _is_believed),
)
# For a second opinion on a map that is already believed.
GLANCE: Sequence[Round] = (((sources.in_space(1, 1),), _is_believed),)


def checked_later(pair: Problem) -> Sequence[Round]:
    """Where a cycle will check the map, two alignments of either hand may be enough."""
    return _WHOLE if pair.y.levels.has_limbs else (((sources.in_space(2, 2),), _is_rigid), *_WHOLE)


def search(pair: Problem, rounds: Sequence[Round] = ()) -> list[Candidate]:
    """Every candidate that was tried, the cheapest first."""
    found: list[Candidate] = []
    for round_sources, is_enough in rounds or (_PART if pair.is_part else _WHOLE):
        work = [job for source in round_sources for job in source(pair, found)]
        found = sorted([*found, *in_threads(lambda job: job(), work)], key=lambda each: each.cost)
        if any(each.mirrored == pair.hands[0] for each in found):
            verdict = verdict_on(pair, found)
            # A mirrored pose is the easier to find, so the direct map gets every chance to catch up.
            if not verdict.is_hand_open and is_enough(pair, verdict):
                break
    return found


def contested(pair: Problem, y_to_x: Int[np.ndarray, " n"]) -> Candidate:
    """An encoder's map in the pair's one hand. Unless it is at home, alignments in space may beat it."""
    own = pair.of_dense("the encoder", pair.hands[0], y_to_x)
    if _is_at_home(own):
        return own
    rival = min((job() for job in sources.in_space(8, 0)(pair, [])), key=lambda each: each.cost)
    return own if own.cost < _ENCODERS_EDGE * rival.cost else rival


def verdict_on(pair: Problem, found: Sequence[Candidate]) -> Verdict:
    kept = next(each for each in found if each.mirrored == pair.hands[0]) if pair.keeps_hand else None
    verdict = judged(pair, found, kept)
    for each in found:
        is_close = each.cost < _ENCODERS_EDGE * verdict.winner.cost
        if is_close and each.mirrored == verdict.winner.mirrored and each.support > _FULL_SUPPORT:
            return judged(pair, found, each)
    if verdict.rival and _wins_close_call(pair, verdict, verdict.rival):
        return judged(pair, found, verdict.rival)
    return verdict


def _wins_close_call(pair: Problem, verdict: Verdict, rival: Candidate) -> bool:
    """By the typical point, which can tell maps apart only if they differ almost everywhere."""
    winner, x, y = verdict.winner, pair.x.levels, pair.icps[rival.mirrored].y
    if pair.anchors or rival.cost > _CLEAR_LEAD * winner.cost or verdict.shunned:
        return False
    if np.mean(x.distances[x.cells[winner.images], x.cells[rival.images]] > _BESIDE) < _ALMOST_ALL:
        return False
    return typical_change(x, y, rival.images, y.samples) < typical_change(x, y, winner.images, y.samples)
