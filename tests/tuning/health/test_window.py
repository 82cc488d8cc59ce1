"""Health over several batches, and with what a verdict says."""

from dataclasses import replace

import pytest

from vrft_agent.tuning.health.figures import Health, Oscillation, retune_from
from vrft_agent.tuning.health.window import latest_word, pooled
from vrft_agent.tuning.terms.verdict import Retune

SOUND = Health(duration=3000.0, good_data=1.0, time_in_auto=1.0, time_saturated=0.0, iae=300.0, harris_index=0.4)
SWINGING = replace(SOUND, oscillation=Oscillation(120.0, 2.0, 1.0), harris_index=0.05)
STICKING = replace(SWINGING, stiction=True)
STUB = replace(SOUND, duration=52.0, iae=5.0, harris_index=None)
MANUAL = Health(duration=3000.0, good_data=1.0, time_in_auto=0.0)


@pytest.mark.parametrize("health", [SOUND, SWINGING, STICKING, MANUAL, replace(SOUND, frozen=True)])
def test_like_batches_pool_to_the_same_judgement(health):
    whole = pooled([health] * 5)
    assert (whole.score, whole.phrase, whole.duration) == (pytest.approx(health.score), health.phrase, 15000.0)


@pytest.mark.parametrize("fault", [SWINGING, STICKING])
def test_batches_too_short_to_show_a_fault_do_not_hide_it(fault):
    assert pooled([fault, *[STUB] * 100]).score == pytest.approx(fault.score)


def test_one_odd_batch_in_a_day_is_no_finding():
    assert pooled([STICKING, *[SOUND] * 28]).cause is None
    assert pooled([*[SOUND] * 28, STICKING]).cause is None


def test_a_sound_day_does_not_hide_a_fault_that_has_set_in():
    assert pooled([*[SOUND] * 27, SWINGING, SWINGING]).oscillation == SWINGING.oscillation


def test_shares_are_weighted_by_the_time_that_they_speak_for():
    whole = pooled([MANUAL, MANUAL, replace(SOUND, time_saturated=0.5), replace(SWINGING, time_saturated=0.1)])
    assert (whole.time_in_auto, whole.time_saturated, whole.oscillation.share, whole.iae) == (0.5, 0.3, 0.5, 600.0)


def test_what_a_retune_would_gain_counts():
    assert (round(SOUND.score, 2), SOUND.phrase) == (0.88, "no fault seen")
    health = replace(SOUND, retune=retune_from("propose", "improves_performance", 0.49))
    assert (round(health.score, 2), health.cause) == (0.45, "tuning")
    assert health.phrase == "a retune would cut the error by 49%"


def test_a_swing_is_put_down_to_tuning_only_if_a_design_says_so():
    assert SWINGING.cause == "oscillation"
    assert replace(SWINGING, retune=retune_from("refuse", "too_lively", None)).cause == "tuning"


@pytest.mark.parametrize(
    ("outcome", "code", "gain"),
    [
        ("refuse", "low_excitation", 0.49),
        ("refuse", "not_enough_evidence", 0.49),
        ("refuse", "plant_changed", 0.0),
        ("keep", "already_good", 0.0),
    ],
)
def test_a_prediction_stands_until_a_verdict_speaks_against_it(outcome, code, gain):
    assert latest_word(Retune(0.49, predicted=True), retune_from(outcome, code, None)).gain == gain
