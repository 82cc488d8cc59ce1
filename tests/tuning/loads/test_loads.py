"""Measured loads, steps that nothing measures, and a log that begins at its step."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks import plants
from benchmarks.loads import holds, lagged
from tests.support.loops import PLANT, SLUGGISH, assert_sound, codes, noise, settings, steps, verdict
from vrft_agent import LoopData, Pid, check
from vrft_agent.tuning.loads.selection import with_loads
from vrft_agent.tuning.loads.start import first_guess
from vrft_agent.tuning.screening.screen import screen
from vrft_agent.tuning.terms.load import Load
from vrft_agent.tuning.terms.verdict import Mask

ROWS = np.arange(3000)
BOLD = Pid(3.0, 30.0)


def fed(r, feed, lag=0.0):
    data = plants.run_loop(PLANT, SLUGGISH, r, noise(0, len(r)), load=0.5 * lagged(feed, lag))
    return replace(data, loads={"feed": 70 + feed})


def rejections(result):
    return {load.name: load.rejection for load in result.loads}


def test_a_load_is_picked_from_among_signals_that_follow_the_loop_or_do_nothing():
    rng = np.random.default_rng(0)
    data = fed(steps(0, 3000, 3), holds(rng, 3000, 14, 4), lag=25)
    others = {
        "downstream": lagged(data.y, 5) + 0.05 * rng.standard_normal(3000),
        "second sensor": data.y - noise(0, 3000) + 0.002 * rng.standard_normal(3000),
        "valve position": data.u + 0.01 * rng.standard_normal(3000),
        "elsewhere": holds(rng, 3000, 9, 1),
        "dead": np.full(3000, np.nan),
    }
    data.loads["feed"][[50, 2000]] = np.nan, -9999
    result = verdict(replace(data, loads=others | data.loads))
    assert_sound(result)
    assert [load.name for load in result.loads if load.used] == ["feed"]
    assert [rejections(result)[name] for name in ("second sensor", "elsewhere", "dead")] == [
        "follows_loop",
        "no_effect",
        "gaps",
    ]
    assert "loads_used" in codes(result)
    load, advice = result.loads[0], result.loads[0].feedforward
    assert load.error_share > 0.8
    assert (advice.gain, advice.lag + advice.dead_time - advice.lead) == pytest.approx((-0.5, 25), rel=0.15)


def test_neighbours_that_step_on_the_same_schedule_are_no_loads():
    r = 1.0 * (ROWS % 1000 > 500)
    others = {f"early by {rows}": np.roll(r, -rows) for rows in (40, 75, -45, -110)}
    result = verdict(replace(plants.run_loop(PLANT, SLUGGISH, r, noise(0, 3000, 0.002)), loads=others))
    assert_sound(result)
    assert not any(load.used for load in result.loads)


def test_an_analysers_staircase_is_no_resonance():
    r, reading, u, state = steps(0, 6000, 6), noise(0, 6000), np.zeros(6000), 0.0
    y, running, error = np.zeros(6000), Pid(0.15, 100.0), 0.0
    for t in range(1, 6000):
        state += (2 * u[t - 1] - state) / 100
        y[t] = y[t - 1] if t % 20 else state + reading[t]
        u[t], error = u[t - 1] + running.kp * (r[t] - y[t] - error) + running.ki * (r[t] - y[t]), r[t] - y[t]
    result = verdict(LoopData(r=r, u=u, y=y), running)
    assert (result.plant.sample_time % 20, result.verdict) == (0, "propose")
    assert result.controller.ki == pytest.approx(4 * running.ki, rel=0.02)


def test_a_load_under_a_flat_setpoint_does_not_show_the_plant():
    result = verdict(fed(0.0 * ROWS, holds(np.random.default_rng(0), 3000, 14, 4)))
    assert (codes(result)[0], rejections(result)) == ("low_excitation", {"feed": "not_examined"})


def grade_changes():
    """The feed comes with four of seven moves, and makes the plant seem to have a third of its gain."""
    grade = np.repeat([0, 1, 0, 1.2, 0.0], 600)
    return fed(grade + (ROWS > 300) - (ROWS > 1500) + (ROWS > 2100), -2 * grade + (ROWS > 2700))


def test_a_load_that_comes_with_the_setpoint_is_allowed_for():
    assert_sound(verdict(grade_changes()))


def test_and_is_asked_for_where_it_is_not_logged():
    blind = replace(grade_changes(), loads={})
    assert codes(verdict(blind))[0] == "load_with_setpoint"
    assert not check(blind, settings(), [SLUGGISH])[0].certified


def test_a_logged_load_that_always_comes_with_the_setpoint_leaves_the_plant_unknown():
    r = steps(0, 3000, 6)
    data = fed(r, -0.45 * r + 0.001 * np.random.default_rng(0).standard_normal(3000))
    assert not plants.is_stable(PLANT, BOLD)
    assert not check(data, settings(), [BOLD])[0].certified
    result = verdict(data)
    assert (codes(result)[0], rejections(result)) == ("load_with_setpoint", {"feed": "with_setpoint"})
    assert_sound(verdict(replace(fed(r, 0 * r), loads={"outer output": 2 * r + 7})))


def test_load_steps_are_found_with_their_times_and_sizes():
    load = 1.0 * (ROWS >= 700) - 1.5 * (ROWS >= 1500) + 0.8 * (ROWS >= 2600)
    result = verdict(plants.run_loop(PLANT, SLUGGISH, 1.0 * (ROWS > 300) - (ROWS > 2000), noise(0, 3000), load=load))
    assert_sound(result)
    assert [step.row for step in result.load_steps] == pytest.approx([700, 1500, 2600], abs=3)
    assert [step.size for step in result.load_steps] == pytest.approx([1, -1.5, 0.8], rel=0.1)


def test_a_lone_move_is_not_spoiled_by_a_later_upset():
    r, load = 1.0 * (ROWS[:1500] > 600), 0.2 * (ROWS[:1500] > 900)
    assert_sound(verdict(plants.run_loop(PLANT, SLUGGISH, r, noise(size=0.005), load=load)))


def started(first=0, upset=0.0):
    """From 50, at an output of 30."""
    data = plants.run_loop(PLANT, SLUGGISH, np.full(900, 5.0), noise(0, 900), load=upset * (ROWS[:900] > 600))
    return LoopData(r=data.r[first:] + 50, u=data.u[first:] + 30, y=data.y[first:] + 50)


@pytest.mark.parametrize(("upset", "stated"), [(0.0, True), (1.5, False)])
def test_a_log_that_begins_at_its_only_step_is_tuned_if_that_is_stated_or_an_upset_bears_it_out(upset, stated):
    result = verdict(started(upset=upset), starts_at_step=stated)
    assert_sound(result, slack=1.3)
    assert "starts_at_step" in codes(result)


def test_otherwise_the_setting_is_named():
    result = verdict(started())
    assert (result.verdict, "starts_at_step = true" in result.reasons[0].message) == ("refuse", True)


def test_one_that_begins_after_the_dead_time_has_passed_is_refused():
    assert verdict(started(first=15), starts_at_step=True).verdict == "refuse"


def test_so_is_one_whose_first_rows_were_left_out():
    screened = screen(started(), settings())
    (whole,) = screened.stretches
    later = replace(screened, stretches=[whole.part(3, len(whole))], masks=(Mask(0, 3, "saturated"),))
    assert first_guess(screened, settings()).output == pytest.approx(30, abs=0.05)
    assert first_guess(later, settings()) is None


@pytest.mark.parametrize("later", [0, 1])
def test_so_is_one_that_begins_at_the_peak_of_an_upset(later):
    plant, tight = plants.sample([2.0], [80, 1], delay=3), Pid(3.0, 80.0)
    data = plants.run_loop(
        plant, tight, 0.0 * ROWS, noise(0, 3000), load=20.0 * (ROWS > 99) - 8 * later * (ROWS > 2000)
    )
    peak = int(np.argmax(data.y))
    assert verdict(LoopData(r=data.r[peak:], u=data.u[peak:], y=data.y[peak:]), tight).verdict == "refuse"


def test_what_a_neighbour_gives_back_counts_as_the_plant():
    r, own = steps(0, 3000, 2), holds(np.random.default_rng(0), 3000, 12, 1.0)
    data = plants.run_loop(replace(PLANT, num=2 * PLANT.num), SLUGGISH, r, noise(0, 3000), load=own / 2)
    screened = screen(data, settings())
    (loaded,) = with_loads(screened, {"neighbour": own + lagged(r, 8)}, [Load("neighbour", True)]).stretches
    assert np.abs(loaded.channels[0] - own).max() < 0.2 * np.ptp(r)


def test_an_answer_that_would_make_the_plant_look_milder_stays_in_the_load():
    r, own = steps(0, 3000, 2), holds(np.random.default_rng(0), 3000, 12, 1.0)
    neighbour = own - lagged(r, 8) / 2
    screened = screen(plants.run_loop(PLANT, SLUGGISH, r, noise(0, 3000), load=neighbour / 2), settings())
    (loaded,) = with_loads(screened, {"neighbour": neighbour}, [Load("neighbour", True)]).stretches
    assert np.abs(loaded.channels[0] - neighbour).max() < 0.01 * np.ptp(r)


def test_a_split_range_is_tuned_for_its_stronger_valve():
    r = np.repeat([0, 1.5, -1, -2, 1, -1.5, 2, 0.5], 375)
    result = verdict(plants.run_loop(PLANT, SLUGGISH, r, noise(0, 3000), valve=lambda u: u if u > 0 else 0.4 * u))
    assert_sound(result)
    assert (result.gain_curve.gain[1], result.gain_curve.gain[-2]) == pytest.approx((0.4, 1), rel=0.12)
