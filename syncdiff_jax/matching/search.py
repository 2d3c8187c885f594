"""The order in which candidates are tried. Cheap ones go first, and a clear winner ends the search."""

from collections.abc import Callable, Sequence

from syncdiff_jax.matching import candidates as sources
from syncdiff_jax.matching.candidates import Candidate, Pair, Source
from syncdiff_jax.matching.judge import Verdict, judged
from syncdiff_jax.runtime import in_threads

# An encoder is at home on a pair if its map costs less than this, and this share of it is borne out.
_AT_HOME_COST, _AT_HOME_SUPPORT = 0.25, 0.9
# Below this the source has moved almost rigidly.
_POSED = 0.4
# An encoder's matches are finer than the judge can see, so it keeps the win against a map like its own.
_ENCODERS_EDGE, _FULL_SUPPORT = 1.08, 0.985


def _is_at_home(candidate: Candidate) -> bool:
    return candidate.cost < _AT_HOME_COST and candidate.support > _AT_HOME_SUPPORT


def _is_posed_body(verdict: Verdict) -> bool:
    """Alignment in space can add nothing then, and a body is never mirrored."""
    return _is_at_home(verdict.winner) and verdict.winner.articulation > _POSED


def _is_clear(verdict: Verdict) -> bool:
    winner = verdict.winner
    return _is_at_home(winner) or (winner.articulation < _POSED and verdict.lead > 1.4 and winner.cost < 0.15)


def _is_rigid(verdict: Verdict) -> bool:
    """No limb was missed, or tightening would have moved it."""
    return verdict.winner.articulation < _POSED and verdict.lead > 1.25


def _is_good(verdict: Verdict) -> bool:
    return verdict.winner.articulation < _POSED or (verdict.winner.cost < 0.2 and not verdict.winner.mirrored)


def _is_fair(verdict: Verdict) -> bool:
    return verdict.winner.cost < 0.25 and _is_believed(verdict)


def _is_believed(verdict: Verdict) -> bool:
    return verdict.quality > 0.7


# Each round's sources, and the test that ends the search after it.
Round = tuple[Sequence[Source], Callable[[Verdict], bool]]
_WHOLE: Sequence[Round] = (
    ((sources.encoder("humans"), sources.by_anchors), _is_posed_body),
    ((sources.in_space(4, 3),), _is_clear),
    ((sources.tightened,), _is_rigid),
    ((sources.by_extremities,), _is_good),
    ((sources.by_symmetries,), _is_fair),
    ((sources.by_symmetries,), _is_believed),
    ((sources.encoder("animals"), sources.encoder("topkids")), _is_believed),
)
_PART: Sequence[Round] = (
    ((sources.in_space(8, 6), sources.by_anchors), _is_clear),
    ((sources.encoder("partial"),), _is_believed),
)
# For a second opinion on a map that is already believed.
GLANCE: Sequence[Round] = (((sources.in_space(1, 1),), _is_believed),)


def search(pair: Pair, keep_hand: bool = False, rounds: Sequence[Round] = ()) -> list[Candidate]:
    """Every candidate that was tried, the cheapest first."""
    found: list[Candidate] = []
    for round_sources, is_enough in rounds or (_PART if pair.is_part else _WHOLE):
        work = [job for source in round_sources for job in source(pair, found)]
        found = sorted([*found, *in_threads(lambda job: job(), work)], key=lambda each: each.cost)
        if found and is_enough(verdict_on(pair, found, keep_hand)):
            break
    return found


def verdict_on(pair: Pair, found: Sequence[Candidate], keep_hand: bool = False) -> Verdict:
    """With `keep_hand`, only the pair's first hand can win, though the other may cast doubt on it."""
    verdict = judged(
        pair.x.sketch,
        found,
        next(each for each in found if each.mirrored == pair.hands[0]) if keep_hand else None,
    )
    for each in found:
        is_alike = (
            each.mirrored == verdict.winner.mirrored and each.cost < _ENCODERS_EDGE * verdict.winner.cost
        )
        if is_alike and each.support > _FULL_SUPPORT:
            return judged(pair.x.sketch, found, each)
    return verdict
