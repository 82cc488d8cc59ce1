"""A partner's test is no oscillation of this loop and no fault of its valve, and it hides neither."""

from dataclasses import replace

import numpy as np
import pytest

from vrft_agent import LoopData, Pid, Settings, design
from vrft_agent.tuning.experiment.plan_signal import square_wave
from vrft_agent.tuning.health.measure import measure_health
from vrft_agent.tuning.loads.partner_tests import upset_rows

RINGING, TIGHT = Pid(0.35, 6.0), Pid(1.2, 16.0)
TEST = np.r_[np.zeros(150), square_wave(1500, 60, 2), np.zeros(50)]


def beside_a_test(pid, coupling=0.2, cycle=0.0, test=TEST, own=0 * TEST):
    """The quiet loop of a pair, each of whose measurements is a load on the other. `cycle` is a load of its own."""
    noise = np.random.default_rng(2).normal(0, 0.05, (len(TEST), 2))
    u, y, level, last = np.zeros((len(TEST), 2)), np.zeros((len(TEST), 2)), np.zeros(2), np.zeros(2)
    for t in range(1, len(TEST)):
        inflow = u[max(t - 5, 0)] + coupling * y[t - 1, ::-1] + [0, cycle * np.sin(t / 12)]
        level += (2 * inflow - level) * -np.expm1(-1 / 20)
        y[t] = level + noise[t - 1]
        error = [test[t], own[t]] - y[t]
        u[t], last = u[t - 1] + pid.kp * (error - last + error / pid.ti), error
    return LoopData(r=own, u=u[:, 1], y=y[:, 1], loads={"A.SP": test})


@pytest.mark.parametrize(("pid", "fault"), [(RINGING, "oscillation"), (TIGHT, "valve")])
def test_the_answer_to_a_test_is_no_fault(pid, fault):
    told = beside_a_test(pid)
    untold = replace(told, loads={})
    marked = replace(untold, upset=np.arange(len(TEST)) >= 150)
    healths = [measure_health(data, 1.0) for data in (untold, told, marked)]
    assert [bool(getattr(health, fault)) for health in healths] == [True, False, False]
    assert len({(health.iae, health.good_data) for health in healths}) == 1
    verdict = design(told, Settings(sample_time=1.0, controller=pid))
    assert (verdict.reasons[0].code, verdict.valve) == ("low_excitation", None)


def test_a_round_of_two_tests_shows_the_plant_as_the_loops_own_does():
    wave, rest = square_wave(700, 40, 0), np.zeros(1000)
    own, theirs = np.r_[rest[:860], wave, rest[:140]], np.r_[rest[:150], wave, rest[:850]]
    alone, both = (
        design(beside_a_test(RINGING, test=test, own=own), Settings(sample_time=1.0, controller=RINGING))
        for test in (0 * theirs, theirs)
    )
    assert [(mask.start, mask.stop) for mask in both.masks if mask.cause == "partner_test"] == [(149, 860)]
    assert (both.controller.kp, both.controller.ti) == pytest.approx(
        (alone.controller.kp, alone.controller.ti), rel=0.1
    )


def test_a_swing_that_the_test_does_not_explain_is_still_found():
    assert measure_health(beside_a_test(RINGING, coupling=0.02, cycle=0.5), 1.0).oscillation


@pytest.mark.parametrize(
    "setpoint", [np.sin(np.arange(1700) / 12) * (np.arange(1700) > 1200), np.arange(1700) // 100, np.full(1700, np.nan)]
)
def test_only_jumps_back_and_forth_are_a_test(setpoint):
    follower = LoopData(r=np.zeros(1700), u=np.zeros(1700), y=np.nan_to_num(setpoint))
    assert not upset_rows(follower, [setpoint]).any()
