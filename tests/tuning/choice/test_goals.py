"""Each goal and each limit, judged on the true plant."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from benchmarks import plants
from tests.support import loops
from vrft_agent import FirstOrderReference, InputError, Limits, Pid
from vrft_agent.tuning.design import design_for_plc
from vrft_agent.tuning.health.measure import health_under
from vrft_agent.tuning.terms.controller import feedback
from vrft_agent.tuning.terms.installation import Actuator, Installation

LAG = plants.sample([2.0], [60, 1], delay=3)
TANK = plants.sample([1], [40, 0], [3, 1], delay=2)
CALM, TIGHT = Pid(0.8, 200.0), Pid(3.0, 40.0)


def after_a_load(plant, pid, samples=6000):
    law = feedback(pid, 1.0)
    return signal.lfilter(np.convolve(plant.num, law.den), plants.poles(plant, pid), np.ones(samples))


def output_noise(plant, pid, size):
    law = feedback(pid, 1.0)
    return size * np.linalg.norm(
        signal.lfilter(np.convolve(plant.den, law.num), plants.poles(plant, pid), np.eye(1, 3000)[0])
    )


def noisy(plant, pid, size):
    return plants.run_loop(plant, pid, loops.steps(), size * np.random.default_rng(0).standard_normal(loops.SAMPLES))


def test_the_load_and_setpoint_goals_each_win_on_their_own_error():
    running = Pid(1.5, 45.0)
    data = loops.log(LAG, running)
    for_load, for_setpoint = (loops.verdict(data, running, goal=goal, kind="flow") for goal in ("load", "setpoint"))
    load, setpoint = (
        [np.abs(response(verdict.controller)).sum() for verdict in (for_load, for_setpoint)]
        for response in (lambda pid: after_a_load(LAG, pid), lambda pid: 1 - plants.step_response(LAG, pid, 3000))
    )
    assert load[0] < 0.9 * load[1] and setpoint[1] < 0.9 * setpoint[0]
    assert for_load.prediction.improvement.value == pytest.approx(
        1 - load[0] / np.abs(after_a_load(LAG, running)).sum(), abs=0.03
    )


@pytest.mark.parametrize("running", [TIGHT, Pid(0.2, 900.0)], ids=["too tight", "too loose"])
def test_an_averaging_level_uses_its_room_and_does_not_swing(running):
    data = plants.run_loop(TANK, running, loops.steps(samples=3000), loops.noise(samples=3000, size=0.01))
    wishes = {"goal": "averaging", "max_deviation": 3.0, "largest_load": 2.0, "limits": Limits(max_change=50)}
    result = loops.verdict(data, running, kind="level", **wishes)
    level = 2 * after_a_load(TANK, result.controller)
    assert 0.8 * 3 < level.max() < 3 and level.min() > -0.1 * level.max()
    assert loops.codes(result)[:2] == ["improves_performance" if running is TIGHT else "meets_limits", "level_room"]


def test_the_largest_load_is_by_default_that_of_the_data():
    load = 1.5 * (np.arange(3000) > 1100)
    data = plants.run_loop(TANK, TIGHT, loops.steps(samples=3000), loops.noise(samples=3000), load=load)
    result = loops.verdict(data, TIGHT, kind="level", goal="averaging", max_deviation=1.2, limits=Limits(max_change=50))
    assert 0.7 * 1.2 < 1.5 * after_a_load(TANK, result.controller).max() < 1.2
    assert "largest in the data" in result.reasons[1].message


def test_a_calm_level_with_no_goal_is_left_alone_and_healthy():
    data = loops.log(TANK, CALM)
    open_goal, tight = (loops.verdict(data, CALM, kind="level", goal=goal) for goal in (None, "balanced"))
    assert (open_goal.verdict, loops.codes(open_goal)) == ("keep", ["goal_unstated"])
    assert tight.controller.kp > 2 * CALM.kp
    assert health_under(open_goal, data, None, np.inf).score == 1 > 2 * health_under(tight, data, None, None).score


@pytest.mark.parametrize("running", [Pid(0.6, 25.0), Pid(0.6, 9.0)], ids=["swings", "swings hard"])
def test_a_swinging_level_with_no_goal_is_mended_but_not_tightened(running):
    result = loops.verdict(loops.log(TANK, running), running, kind="level")
    assert (loops.codes(result)[0], loops.codes(result)[-1]) == ("improves_robustness", "goal_unstated")
    assert result.controller.kp <= running.kp and result.controller.ki < running.ki / 2
    old, new = (after_a_load(TANK, pid) for pid in (running, result.controller))
    assert -new.min() / new.max() < 0.6 * -old.min() / old.max()


def test_max_overshoot_binds_and_is_a_reason_to_change():
    running = Pid(0.6, 14.0)
    assert plants.step_response(loops.PLANT, running, 500).max() > 1.1
    result = loops.verdict(loops.log(pid=running), running, limits=Limits(max_overshoot=0.02))
    assert loops.codes(result)[0] == "meets_limits"
    assert 1.005 < plants.step_response(loops.PLANT, result.controller, 500).max() < 1.035


def test_a_limit_that_cannot_be_kept_is_named_with_its_remedy():
    result = loops.verdict(loops.log(TANK, Pid(2.0, 60.0)), Pid(2.0, 60.0), limits=Limits(max_overshoot=0.01))
    assert loops.codes(result)[0] == "no_feasible_controller"
    assert "setpoint_weight" in result.reasons[0].message and "max_overshoot" in result.reasons[0].message


def test_max_output_noise_binds_and_the_prediction_is_true():
    running = Pid(1.0, 50.0)
    result = loops.verdict(data := noisy(LAG, running, 0.05), running, limits=Limits(max_output_noise=0.1))
    assert output_noise(LAG, result.controller, 0.05) == pytest.approx(0.1, rel=0.1)
    quiet = plants.run_loop(LAG, result.controller, 0 * data.r, 0.05 * np.random.default_rng(1).standard_normal(1500))
    predicted = result.prediction.new.noise_travel
    assert predicted.low < np.abs(np.diff(quiet.u)).mean() * 3600 < predicted.high


def test_movement_costs_in_proportion_to_the_span_and_never_reaches_a_valves_limit():
    running = Pid(1.0, 50.0)
    data, settings = noisy(LAG, running, 0.05), loops.settings(running, kind="flow")

    def noise_with(*inner):
        return output_noise(LAG, design_for_plc(data, settings, Installation(inner=inner)).controller, 0.05)

    free = noise_with()
    assert noise_with(Actuator(span=2.0, room=1.0)) < 0.8 * free
    assert 3 * noise_with(Actuator(span=100.0, room=0.25)) < 1.1 * 0.25 < 3 * free


def test_where_the_cost_is_flat_the_gains_stay_near_the_running_ones():
    running = Pid(0.1, 100.0)  # so slow that kp/ti alone decides, and stops at max_change
    data = plants.run_loop(
        plants.sample([1.0], [3, 1], delay=1), running, loops.steps(samples=20_000), loops.noise(samples=20_000)
    )
    new = loops.verdict(data, running, kind="flow").controller
    assert (new.ki / running.ki, new.kp / running.kp) == (pytest.approx(4, rel=0.01), pytest.approx(1, rel=0.35))


def test_a_proportional_only_loop_is_told_what_an_integral_would_gain():
    running = Pid(0.8, np.inf)
    result = loops.verdict(loops.log(pid=running), running)
    (note,) = (reason.message for reason in result.reasons if reason.code == "no_integral")
    assert "38% of a setpoint step" in note or "39% of a setpoint step" in note  # 1 / (1 + 0.8 * 2)
    kp, ti = (float(part.partition("=")[2]) for part in next(w for w in note.split() if "kp=" in w).split(","))
    assert plants.is_stable(loops.PLANT, Pid(kp, ti)) and plants.peak_sensitivity(loops.PLANT, Pid(kp, ti)) < 1.76
    assert result.controller is None or not result.controller.ki


def test_no_preference_changes_the_diagnosis():
    data = loops.log()
    preferences = [
        {},
        {"limits": Limits(max_sensitivity=1.15, max_change=1.2)},
        {"reference": FirstOrderReference(time_constant=60, dead_time=8)},
        {"structure": "pid"},
    ]
    verdicts = [loops.verdict(data, **each) for each in preferences]
    assert len({verdict.controller for verdict in verdicts}) == len(verdicts)
    assert len({round(health_under(verdict, data, None, None).score, 6) for verdict in verdicts}) == 1


def test_an_averaging_level_is_unhealthy_only_beyond_its_room():
    data = plants.run_loop(TANK, CALM, np.zeros(1500), loops.noise(), load=1.0 * (np.arange(1500) > 300))
    verdict = replace(loops.verdict(data, CALM), valve=None)
    inside, beyond = (health_under(verdict, data, None, room) for room in (2.0, 0.5))
    assert (inside.score, beyond.cause, beyond.phrase[:20]) == (1, "tuning", "beyond max_deviation")


@pytest.mark.parametrize(
    ("wishes", "words"),
    [
        ({"goal": "averaging"}, "needs max_deviation"),
        ({"max_deviation": 2.0}, 'set goal = "averaging"'),
        ({"goal": "averaging", "max_deviation": -1.0}, "positive size"),
        ({"goal": "tight"}, "give one of balanced"),
    ],
)
def test_wishes_that_do_not_go_together_are_bad_input(wishes, words):
    with pytest.raises(InputError, match=words):
        loops.settings(**wishes)
