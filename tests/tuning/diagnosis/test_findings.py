"""A gain that follows the operating point, a plant that changes, and a loop that swings."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks import plants
from tests.support.loops import PLANT, SAMPLES, SLUGGISH, assert_sound, codes, noise, settings, steps, verdict
from vrft_agent import FirstOrderReference, LoopData, Pid, check
from vrft_agent.tuning.diagnosis.gain_curve import StaticNonlinearity
from vrft_agent.tuning.valve.finding import inspect_valve

ROWS = np.arange(SAMPLES)
LEVELS = -np.repeat([0, 2, 1, 3, 0, 1.5, 3, 0.5], 375)


def curved():
    """At the output 0 the valve has its full gain, and at the lowest setpoint a third of it."""
    curvature = 2 * 2 / 9
    return plants.run_loop(PLANT, SLUGGISH, LEVELS, noise(0, 3000), valve=lambda u: np.expm1(curvature * u) / curvature)


def test_a_curved_valve_is_tuned_for_its_highest_gain_and_the_curve_is_shown():
    result = verdict(curved())
    assert_sound(result)
    curve = result.gain_curve
    assert (curve.signal, curve.gain[-1], curve.gain[0]) == ("u", 1, pytest.approx(1 / 3, rel=0.15))
    assert (curve.level[0], curve.level[-1]) == pytest.approx((9 / 4 * np.log(1 / 3), 0), abs=0.15)
    assert "schedule" in next(reason.message for reason in result.reasons if reason.code == "gain_varies")


def test_gains_that_only_the_low_end_of_the_curve_bears_are_not_certified():
    bold = Pid(3.0, 30.0)
    assert not plants.is_stable(PLANT, bold)
    assert plants.peak_sensitivity(replace(PLANT, num=PLANT.num / 3), bold) < 2
    assert [c.certified for c in check(curved(), settings(), [bold, Pid(0.8, 25.0)])] == [False, True]


@pytest.mark.parametrize("seed", range(3))
def test_a_linear_plant_has_no_curve(seed):
    assert verdict(plants.run_loop(PLANT, SLUGGISH, LEVELS, noise(seed, 3000))).gain_curve is None


def test_loads_that_happen_to_fall_at_one_end_of_the_range_are_no_curve():
    plant, running = plants.sample([2.0], *[[15, 1]] * 5), Pid(0.3, 28.0)
    load = np.repeat(np.random.default_rng(60).uniform(-0.4, 0.4, 7), 430)[:3000]
    result = verdict(plants.run_loop(plant, running, steps(60, 3000, 6), noise(60, 3000, 0.05), load=load), running)
    assert (result.verdict, result.gain_curve) == ("propose", None)


def test_a_faint_hint_of_a_curve_does_not_run_off():
    level, running = plants.sample([1.0], [20, 0], [5, 1], delay=4), Pid(0.7, 60.0, setpoint_weight=0.0)
    drift = plants.disturbance(np.random.default_rng(11), 3000, white=0.02, drift=0.04)
    result = verdict(plants.run_loop(level, running, steps(11, 3000, 6), drift), running)
    assert (result.verdict, result.gain_curve) == ("propose", None)


@pytest.mark.parametrize("factor", [2.0, 0.5])
def test_a_plant_that_changed_for_good_is_tuned_from_the_later_rows(factor):
    running, rows = Pid(0.15, 30.0), np.arange(3000)
    data = plants.run_loop(PLANT, running, steps(0, 3000, 8), noise(0, 3000), gain=np.where(rows > 1500, factor, 1))
    result = verdict(data, running)
    assert_sound(result, replace(PLANT, num=factor * PLANT.num), running)
    (mask,) = result.masks
    assert (mask.cause, mask.start, mask.stop) == ("before_change", 0, pytest.approx(1500, abs=400))
    assert "plant_changed" in codes(result)


def test_a_well_tuned_loop_that_a_cyclic_load_swings_is_not_kept():
    best = plants.best_pi(PLANT, SLUGGISH, 10)
    result = verdict(plants.run_loop(PLANT, best, steps(), noise() + 0.3 * np.sin(ROWS / 6)), best)
    assert (result.verdict, codes(result)[0]) == ("refuse", "oscillating")


def test_nor_is_one_that_has_begun_to_swing_after_a_long_calm():
    best, rows = plants.best_pi(PLANT, SLUGGISH, 10), np.arange(40_000)
    r, swing = np.pad(steps(), (0, 38_500), "edge"), 0.3 * np.sin(rows / 6) * (rows > 37_000)
    result = verdict(plants.run_loop(PLANT, best, r, noise(samples=40_000) + swing), best)
    assert (result.verdict, codes(result)[0]) == ("refuse", "oscillating")


@pytest.mark.parametrize("size", [0.03, 0.1, 0.3, 1.0])
def test_an_aggressive_loop_is_never_kept_however_little_the_setpoint_moves(size):
    aggressive = Pid(1.9, 16.0)
    assert plants.peak_sensitivity(PLANT, aggressive) > 5
    result = verdict(plants.run_loop(PLANT, aggressive, size * steps(), noise()), aggressive)
    assert codes(result)[0] in ("improves_robustness", "too_lively", "oscillating", "low_excitation")


def test_a_sticking_valve_is_named_although_the_setpoint_never_moves():
    result = verdict(plants.run_loop(PLANT, SLUGGISH, 0 * ROWS, noise(), stiction=0.2, load=0.1))
    assert codes(result)[0] == "sticking_valve"
    assert result.valve.band == pytest.approx(0.2, rel=0.35)


@pytest.mark.parametrize("seed", range(4))
def test_the_load_that_feedforward_leaves_is_no_curve(seed):
    load = 0.4 * np.repeat(np.random.default_rng(seed).standard_normal(25), 120)
    data = plants.run_loop(PLANT, SLUGGISH, steps(seed, 3000, 6), noise(seed, 3000), load=load, feedforward=-0.7 * load)
    assert verdict(replace(data, feedforward=-0.7 * load)).gain_curve is None


def test_a_given_reference_gets_its_estimate_although_the_valve_sticks():
    data = plants.run_loop(PLANT, SLUGGISH, steps(), noise(), stiction=0.12)
    result = verdict(data, reference=FirstOrderReference(time_constant=10, dead_time=4))
    assert codes(result)[0] == "sticking_valve"
    assert len(result.estimate.rho) == 2


def test_an_output_that_jumps_in_every_sample_shows_no_sticking_valve():
    plant, pid = plants.Plant(np.array([0, 0.5, -0.4]), np.array([1, -1.6, 0.63])), Pid(0.27, 9.0)
    for seed in range(30):
        rng = np.random.default_rng(seed)
        data = plants.run_loop(plant, pid, rng.choice([-1.0, 1.0], 1000), 0.03 * rng.standard_normal(1000))
        assert inspect_valve(LoopData(u=data.u, y=data.y)) is None


def test_a_loop_that_may_be_fragile_is_not_called_good():
    best = plants.best_pi(PLANT, SLUGGISH, 10)
    running = next(
        p for k in np.arange(1, 2, 0.01) if plants.peak_sensitivity(PLANT, p := replace(best, kp=k * best.kp)) > 1.79
    )
    found = {
        codes(verdict(plants.run_loop(PLANT, running, steps(k), noise(k, size=0.05)), running))[0] for k in range(4)
    }
    assert "not_enough_evidence" in found <= {"not_enough_evidence", "improves_robustness"}


def test_a_curve_whose_highest_gain_is_unsure_cannot_justify_keep():
    curve = StaticNonlinearity("u", 0.0, 1.0, np.linspace(-1, 1, 41), gain_error=0.05)
    assert curve.doubt() is None
    assert "factor of 1.8" in replace(curve, gain_error=0.6).doubt().reason.message
