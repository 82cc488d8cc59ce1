from dataclasses import astuple, replace

import numpy as np
import pytest

from benchmarks import plants
from tests.support.loops import PLANT, SAMPLES, SLUGGISH, assert_sound, codes, log, noise, steps, verdict
from vrft_agent import InputError, LoopData, Pid
from vrft_agent.tuning.screening.controller_check import check_controller
from vrft_agent.tuning.screening.law_terms import shifted

ROWS = np.arange(SAMPLES)
MIDDLE = (ROWS >= 700) & (ROWS < 850)


def spoiled(rows, value, signal="y"):
    data = log()
    return replace(data, **{signal: np.where(rows, value, getattr(data, signal))})


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: spoiled(MIDDLE, np.nan), "missing"),
        (lambda: spoiled(ROWS % 211 == 100, 7.0), "spike"),
        (lambda: spoiled(ROWS == 900, -50.0, "u"), "spike"),
        (lambda: spoiled(MIDDLE, -9999.0), "spike"),
        (lambda: spoiled(MIDDLE, 0.4), "frozen"),
    ],
)
def test_a_fault_is_masked_and_the_rest_is_used(make, cause):
    result = verdict(make())
    assert cause in {mask.cause for mask in result.masks}
    assert "data_masked" in codes(result)
    assert_sound(result)


@pytest.mark.parametrize(
    "make",
    [
        log,
        lambda: log(auto=1.0 * ~MIDDLE),
        lambda: replace(log(auto=1.0 * ((ROWS < 500) | (ROWS > 650))), auto=None),
        lambda: log(limits=(-1, 0.47)),
    ],
    ids=["automatic", "manual", "manual with no mode column", "at an undeclared limit"],
)
def test_every_row_with_a_valid_output_and_measurement_is_used(make):
    result = verdict(make())
    assert result.masks == ()
    assert_sound(result)


def test_steps_whose_every_kick_saturates_still_count():
    plant, running = plants.sample([1], [40, 0], [4, 1], delay=3), Pid(0.8, 120.0)
    result = verdict(log(plant, running, limits=(-0.4, 0.4)), running, output_limits=(-0.4, 0.4))
    assert_sound(result, plant, running, slack=1.4)


@pytest.mark.parametrize(
    "make",
    [
        lambda: log(resolution=0.05),
        lambda: plants.run_loop(PLANT, SLUGGISH, steps(1), noise(1, size=0.01), resolution=0.1),
        lambda: log(load=0.15 * (ROWS > 400) - 0.2 * (ROWS > 1100)),
        lambda: replace(log(), y=shifted(log().y, -1)),
        lambda: replace(log(), u=shifted(log().u, -1)),
        lambda: replace(log(), u=log().u.round(2)),
        lambda: plants.run_loop(PLANT, SLUGGISH, steps()),
        lambda: plants.run_loop(PLANT, SLUGGISH, steps(), noise() + 0.3 * np.sin(ROWS / 12)),
        lambda: LoopData(**{name: np.where(ROWS % 60, getattr(log(), name), np.nan) for name in "ruy"}),
        lambda: plants.run_loop(PLANT, SLUGGISH, np.repeat([0, 0.02, 0.01, 1, 0, 1], 250), noise()),
    ],
    ids=[
        "quantised",
        "flickering between steps",
        "load steps",
        "y early",
        "u early",
        "u rounded",
        "no noise",
        "a periodic load",
        "lone lost rows",
        "trims, then steps",
    ],
)
def test_everyday_imperfections_are_allowed_for(make):
    assert_sound(verdict(make()))


@pytest.mark.parametrize("samples", [1310, 1485, 2255, 2710])
def test_the_harmonics_of_a_repeating_setpoint_are_no_periodic_load(samples):
    plant, running = plants.sample([2.0], [20, 1], delay=4), Pid(0.35, 6.0)
    r = np.array([0, 5, -2, 3.0])[np.arange(samples) // 120 % 4]
    white = 0.05 * np.random.default_rng(0).standard_normal(samples)
    assert_sound(verdict(plants.run_loop(plant, running, r, white), running), plant, running)


def test_stretches_from_several_batches_are_pooled():
    parts = [plants.run_loop(PLANT, SLUGGISH, steps(k, 400, 1), noise(k, 400)) for k in range(4)]
    joined = {name: np.concatenate([[*getattr(p, name) + k, np.nan] for k, p in enumerate(parts)]) for name in "ruy"}
    assert_sound(verdict(LoopData(**joined)))


LATE_MOVE = np.select([ROWS < 150, ROWS < 450, ROWS < 750, ROWS < 1460], [0.0, 1.0, -1.0, 0.0], 1.0)


def reactive():
    wander = plants.disturbance(np.random.default_rng(0), 3000, 0, 0.3)
    return plants.run_loop(PLANT, SLUGGISH, -np.repeat(np.r_[0, wander[19:-1:20]], 20), wander + noise(0, 3000))


@pytest.mark.parametrize(
    ("make", "code"),
    [
        (lambda: plants.run_loop(PLANT, SLUGGISH, 0 * steps(), noise()), "low_excitation"),
        (lambda: plants.run_loop(PLANT, SLUGGISH, 0.02 * steps(), noise()), "low_excitation"),
        (lambda: spoiled(ROWS >= 0, 3.0), "frozen_sensor"),
        (lambda: log(auto=np.zeros(SAMPLES)), "too_few_samples"),
        (lambda: plants.run_loop(PLANT, SLUGGISH, LATE_MOVE, noise(), gain=1 + 2 * (ROWS > 1300)), "plant_changed"),
        (lambda: log(stiction=0.12), "sticking_valve"),
        (reactive, "reactive_setpoint"),
        (lambda: replace(log(), u=noise(9)), "controller_mismatch"),
    ],
)
def test_a_refusal_names_its_cause(make, code):
    result = verdict(make())
    assert (result.verdict, codes(result)[0], result.controller) == ("refuse", code, None)


EARLY_MOVES = np.select([ROWS < 150, ROWS < 450, ROWS < 750], [0.0, 1.0, -1.0])


@pytest.mark.parametrize(
    ("gain", "row"), [(9, 1000), (12, 1100), (16, 1420)], ids=["lasting", "diverging", "just beginning"]
)
def test_an_oscillation_that_sets_in_after_the_last_move_is_refused(gain, row):
    result = verdict(plants.run_loop(PLANT, SLUGGISH, EARLY_MOVES, noise(), gain=np.where(row < ROWS, gain, 1)))
    assert (result.verdict, codes(result)[0]) == ("refuse", "plant_changed")
    assert "began to oscillate" in result.reasons[0].message


@pytest.mark.parametrize(("load", "louder"), [(0.2 * (ROWS > 1300), 1), (0.2 * (ROWS > 1470), 1), (0, 4)])
def test_a_late_load_or_a_noisier_sensor_is_no_plant_change(load, louder):
    heard = noise() * np.where(ROWS > 1100, louder, 1)
    assert_sound(verdict(plants.run_loop(PLANT, SLUGGISH, EARLY_MOVES, heard, load=load)), slack=1.3)


def test_the_step_that_a_refusal_asks_for_is_enough():
    weak = verdict(plants.run_loop(PLANT, SLUGGISH, 0.03 * steps(), noise()))
    assert 0 < weak.progress < 1
    words = weak.reasons[0].message.split()
    size = float(words[words.index("about") + 1])
    hold = float(words[words.index("for") + 1]) * {"s,": 1, "min,": 60}[words[words.index("for") + 2]]
    r = size * ((ROWS > 300) & (300 + hold > ROWS))
    assert verdict(plants.run_loop(PLANT, SLUGGISH, r, noise())).verdict == "propose"


@pytest.mark.parametrize(
    "stated", [Pid(0.5, 50.0), Pid(0.3, 1800.0), Pid(-0.3, 30.0), replace(SLUGGISH, setpoint_weight=0)]
)
def test_wrong_gains_are_refused_with_those_that_the_data_suggest(stated):
    result = verdict(log(), stated)
    assert codes(result)[0] == "controller_mismatch"
    assert (result.suggested.kp, result.suggested.ti, result.suggested.setpoint_weight) == pytest.approx((0.3, 30, 1))
    assert ("minutes" in result.reasons[0].message) == (stated.ti == 1800)


def test_gains_from_the_data_are_used_and_said_to_be():
    true = Pid(0.3, 30.0, 4.0, setpoint_weight=0.0, derivative_weight=0.0)
    result = verdict(log(pid=true), "from-data")
    assert result.running_estimated
    assert "controller_estimated" in codes(result)
    assert astuple(result.running)[:5] == pytest.approx(astuple(true)[:5], rel=0.03)


@pytest.mark.parametrize("skew", [(0, 0), (0, 1), (1, 1), (0, -1), (-1, 0)], ids=str)
@pytest.mark.parametrize(("size", "resolution"), [(0.003, 0), (0.05, 0), (0.02, 0.3)])
@pytest.mark.parametrize("running", [Pid(4.3, 170.0), Pid(4.3, 170.0, 6.0)], ids=["pi", "pid"])
def test_one_step_shows_the_gains_and_the_skew_of_the_columns(running, size, resolution, skew):
    plant = plants.sample([0.56], [166, 1], [10, 1], delay=4)
    data = plants.run_loop(plant, running, 10.0 * (ROWS > 500), noise(size=size), resolution=resolution)
    data = replace(data, r=shifted(data.r, -skew[0]), y=shifted(data.y, -skew[1]))
    stated, found = (check_controller(data, given, 1.0) for given in (running, None))
    assert (stated.matches, stated.block.skew) == (True, skew)
    assert astuple(found.suggested)[:4] == pytest.approx(astuple(running)[:4], rel=0.05)
    assert check_controller(data, replace(running, kp=2.0), 1.0).matches is False


def test_a_log_slower_than_the_scan_with_jitter_still_matches():
    plant, running = plants.sample([2.0], [200, 1], delay=40), Pid(0.3, 300.0)
    fine = plants.run_loop(plant, running, steps(0, 15_000), noise(0, 15_000))
    rows = np.arange(5, 14_990, 10)
    late = rows + np.random.default_rng(0).integers(0, 2, len(rows))
    data = LoopData(r=fine.r[rows], u=fine.u[late].round(3), y=fine.y[rows])
    assert check_controller(data, running, 10.0).matches
    assert check_controller(data, replace(running, ti=150.0), 10.0).matches is False


def test_a_fast_loop_that_is_logged_slowly_gives_its_gains():
    plant, running = plants.sample([1.0], [120, 1], delay=20), Pid(0.8, 100.0)
    fine = plants.run_loop(plant, running, steps(0, 15_000), noise(0, 15_000, 0.002))
    data = LoopData(r=fine.r[::10], u=fine.u[::10], y=fine.y[::10])
    assert check_controller(data, running, 10.0).matches
    found = check_controller(data, None, 10.0).suggested
    assert (found.kp, found.ki) == pytest.approx((running.kp, running.ki), rel=0.1)


@pytest.mark.parametrize("seed", range(4))
def test_a_noisy_level_loop_that_is_logged_slowly_shows_its_integral_gain(seed):
    plant, running = plants.sample([1.0], [20, 0], [5, 1], delay=10), Pid(0.8, 100.0)
    fine = plants.run_loop(plant, running, steps(seed, 30_000, 6), noise(seed, 30_000, 0.05))
    data = LoopData(r=fine.r[::10], u=fine.u[::10], y=fine.y[::10])
    assert check_controller(data, running, 10.0).matches
    for ti in (running.ti / 3, running.ti * 3):
        assert check_controller(data, replace(running, ti=ti), 10.0).matches is False


def test_closed_loop_data_need_a_setpoint():
    with pytest.raises(InputError, match="no setpoint"):
        verdict(replace(log(), r=None))
