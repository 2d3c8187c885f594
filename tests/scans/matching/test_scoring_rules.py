"""The decision and the stopping rule, on candidates whose measures are made up."""

from dataclasses import replace
from math import inf
from types import SimpleNamespace

import pytest

from syncdiff_jax.scans.matching.advice import advice_on
from syncdiff_jax.scans.matching.problem import Candidate, Framing
from syncdiff_jax.scans.matching.scoring import decide
from syncdiff_jax.scans.matching.search import Round, search
from syncdiff_jax.scans.matching.solving import can_restart


def made(place, size=1.0, mirrored=False, **measures):
    """Maps of one `place` are the same map. `size` scales how much it changes the surface."""
    usual = {"bending": 0.22 * size, "typical": 0.018 * size, "stretch": 0.1 * size, "articulation": 0.3}
    usual |= {"samples": None, "images": None, "overlap": None, "shares": (1.0, 1.0), "miss": 0.0}
    return Candidate(place, Framing(mirrored), **usual | measures)


def apart(one, other):
    return float(one.method != other.method)


def test_the_least_change_wins_and_only_a_different_map_casts_doubt():
    best = made("a")
    assert decide([made("a", 1.01), best, made("b", 1.5)], apart, False).quality > 0.9
    verdict = decide([rival := made("b", 1.02), best], apart, False)
    assert (verdict.winner, verdict.doubt, verdict.other) == (best, "rival", rival)


def test_between_cut_shapes_an_encoder_that_is_borne_out_wins_over_a_map_that_fits_a_little_better():
    for support, scale, place in ((0.8, 1.0, "encoder's"), (0.3, 1.0, "other"), (0.8, None, "other")):
        found = [made("encoder's", 1.15, support=support), made("other")]
        found = [replace(each, framing=Framing(False, scale)) for each in found]
        assert decide(found, apart, True).winner.method == place


def test_a_posed_body_that_the_encoder_knows_is_not_reflected_though_a_cut_hides_its_limbs():
    mirrored = made("b", 0.6, mirrored=True, articulation=0.7)
    known, unknown = (made("a", articulation=1.0, support=support) for support in (0.8, 0.6))
    assert decide([known, mirrored], apart, False).winner is known
    assert decide([unknown, mirrored], apart, False).winner is mirrored


def test_a_map_that_bends_much_is_doubted_without_any_rival():
    assert decide([made("a", 2)], apart, False).doubt == "fit"


@pytest.mark.parametrize(
    ("size", "has_limbs", "is_reflected", "doubt"),
    [
        (0.97, False, False, None),
        (0.8, False, True, None),
        (0.9, True, False, None),
        (0.8, True, False, "reflection"),
        (0.6, True, True, None),
    ],
)
def test_a_reflection_needs_a_lead_and_limbs_need_a_larger_one(size, has_limbs, is_reflected, doubt):
    verdict = decide([made("a"), made("b", size, mirrored=True)], apart, has_limbs)
    assert (verdict.winner.mirrored, verdict.doubt) == (is_reflected, doubt)


def test_a_reflection_gains_nothing_from_what_a_pose_explains():
    posed = [made("a", articulation=1.2), made("b", 0.75, mirrored=True, articulation=1.0)]
    assert not decide(posed, apart, False).winner.mirrored


def test_a_small_lead_is_enough_where_only_the_direct_map_is_in_doubt():
    direct, mirrored = [made("a"), made("b", 1.01)], made("c", 0.97, mirrored=True)
    verdict = decide([*direct, mirrored], apart, False)
    assert (verdict.winner, verdict.doubt) == (mirrored, "reflection")
    assert "--mirror yes" in advice_on(SimpleNamespace(anchors=None), verdict).remedy
    assert decide([*direct, mirrored], apart, False, True).doubt is None
    # Not with limbs, not with the like rival that a symmetric shape has, and not without a lead.
    assert not decide([*direct, mirrored], apart, True).winner.mirrored
    assert not decide([*direct, mirrored, made("d", 0.98, mirrored=True)], apart, False).winner.mirrored
    assert not decide([*direct, made("c", 1.02, mirrored=True)], apart, False).winner.mirrored


def test_a_near_tie_between_the_sides_is_doubted_only_on_an_asymmetric_shape_and_the_user_settles_it():
    tied = [made("a"), made("b", 1.01, mirrored=True)]
    assert decide(tied, apart, False, asymmetry=lambda *_: 0.1).doubt is None
    assert decide(tied, apart, False, asymmetry=lambda *_: 0.4).doubt == "reflection"
    for side in (False, True):
        assert decide(tied, apart, False, side, asymmetry=lambda *_: 0.4).doubt is None


def test_a_cut_or_a_pose_may_explain_a_reflections_lead_but_leaves_a_doubt():
    cut = decide([made("a"), made("b", 0.9, mirrored=True, shares=(1.0, 0.5))], apart, False)
    posed = decide([made("a"), made("b", 0.5, mirrored=True, articulation=0.7)], apart, False)
    assert [(each.winner.mirrored, each.doubt) for each in (cut, posed)] == [
        (False, "reflection"),
        (True, "reflection"),
    ]


def test_landmarks_or_a_given_side_settle_a_mirrored_pose():
    direct, mirrored = made("a"), made("b", 0.8, mirrored=True)
    assert decide([replace(direct, miss=0.06), mirrored], apart, True).winner is mirrored
    for side, wanted in ((False, direct), (True, mirrored)):
        verdict = decide([direct, mirrored], apart, True, side)
        assert (verdict.winner, verdict.doubt) == (wanted, None)
    assert decide([direct, made("b", 0.5, mirrored=True)], apart, True, False).doubt == "side"


def test_a_small_overlap_must_fit_far_better_than_a_part_that_lies_wholly_on_the_other():
    part = made("a", shares=(1.0, 0.6))
    assert decide([made("b", 0.7, shares=(0.3, 0.3)), part], apart, False).winner is part
    assert decide([made("b", 1.4), part], apart, False).winner is part


@pytest.mark.parametrize(
    ("first", "has_limbs", "tried"),
    [
        ([made("a")], False, 1),
        ([made("a")], True, 2),
        ([made("a", support=0.99)], True, 1),
        ([made("a", articulation=0.9)], False, 2),
        ([made("a"), made("b")], False, 3),
    ],
)
def test_the_search_ends_once_a_convincing_winner_leaves_little_room(first, has_limbs, tried):
    problem = SimpleNamespace(
        sides=(False, True), keeps_side=False, has_limbs=has_limbs, apart=apart, asymmetry=lambda *_: 0
    )
    batches = (first, 0.05), ([made("a", 0.5)], inf), ([made("c")], inf)
    rounds = [Round([lambda *_, b=batch: [lambda c=each: c for each in b]], bar) for batch, bar in batches]
    assert len(search(problem, rounds)) == tried


@pytest.mark.parametrize(
    ("again", "dense", "restarts"),
    [
        (made("a", 0.98), [0], True),
        (made("b", 0.98), None, True),
        (made("b", 0.98), [0], False),
        (made("b", 0.8), [0], True),
    ],
)
def test_the_fine_registration_leaves_an_encoders_map_only_for_a_clearly_better_one(again, dense, restarts):
    icp = SimpleNamespace(settled=lambda samples: samples, restarted=lambda samples: samples)
    problem = SimpleNamespace(icp=lambda _: icp, measured=lambda *_: again, apart=apart, has_limbs=True)
    assert can_restart(problem, made("a", support=0.8, dense=dense)) == restarts
