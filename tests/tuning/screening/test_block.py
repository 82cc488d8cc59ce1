"""A block that runs seldom, ignores small errors or filters is found, and its gains are still checked."""

from collections import deque
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from benchmarks import plants
from tests.support.loops import PLANT, SLUGGISH, assert_sound, codes, log, noise, settings, steps, verdict
from vrft_agent import LoopData, Pid
from vrft_agent.tuning.screening.controller_check import check_controller
from vrft_agent.tuning.screening.law_terms import shifted
from vrft_agent.tuning.screening.screen import screen

ROWS = 3000
PI = Pid(0.3, 40.0)


def run_block(r, pi=PI, *, lag=30.0, delay=8, load=0.0, period=1.0, band=0.0, jumps=False, smoothing=0.0):
    """A PI on a plant with a gain of 2."""
    heard, load = noise(0, len(r)), np.broadcast_to(load, len(r))
    line, rows, x, u, last, read = deque([0.0] * delay), [], 0.0, 0.0, 0.0, 0.0
    for t in range(len(r)):
        y = x + heard[t]
        read += (y - read) / (1 + smoothing)
        if t // period != (t - 1) // period:
            error = r[t] - read
            error = 0.0 if abs(error) <= band else error - (not jumps) * np.copysign(band, error)
            u, last = u + pi.kp * (error - last) + pi.ki * period * error, error
        line.append(2 * (u + load[t]))
        x += (line.popleft() - x) * (1 - np.exp(-1 / lag))
        rows.append((u, y))
    u, y = np.array(rows).T
    return LoopData(r=r, u=u, y=y)


BLOCKS = {
    "slow": ({"period": 8}, {"period": 8}),
    "slow, by no whole number of rows": ({"period": 6.4}, {"period": 6.4}),
    "dead band": ({"band": 0.15}, {"dead_band": 0.15}),
    "dead band that jumps": ({"band": 0.15, "jumps": True}, {"dead_band": 0.15, "jumps": True}),
    "slow, with a dead band": ({"period": 4, "band": 0.1}, {"period": 4, "dead_band": 0.1}),
    "filter": ({"smoothing": 4.0}, {"filter_lag": 4.0}),
}
stepped = cache(lambda name: run_block(steps(0, ROWS, 6), **BLOCKS[name][0]))


@pytest.mark.parametrize("name", BLOCKS)
def test_the_block_is_found_and_wrong_gains_are_still_caught(name):
    expected = {"period": 1, "dead_band": 0, "jumps": False, "filter_lag": 0, "allowance": 0} | BLOCKS[name][1]
    check = check_controller(stepped(name), PI, 1.0)
    assert check.matches
    assert {key: getattr(check.block, key) for key in expected} == pytest.approx(expected, rel=0.02)
    for wrong in (Pid(0.75, 40.0), Pid(0.3, 100.0)):
        check = check_controller(stepped(name), wrong, 1.0)
        assert check.matches is False
        assert (check.suggested.kp, check.suggested.ti) == pytest.approx((PI.kp, PI.ti), rel=0.03)


@pytest.mark.parametrize("name", ["slow", "dead band"])
def test_such_a_block_is_found_behind_a_skew(name):
    data = stepped(name)
    block = check_controller(replace(data, y=shifted(data.y, -3)), PI, 1.0).block
    assert (block.skew[1], block.allowance, block.time_invariant_and_linear) == (3, 0, False)


def test_a_loop_with_a_dead_band_is_tuned_on_its_real_output():
    data = stepped("dead band")
    assert np.array_equal(screen(data, settings(PI)).stretches[0].u, data.u)
    result = verdict(data, PI)
    assert_sound(result, plants.sample([2.0], [30, 1], delay=8), PI)
    assert "within 0.15 of the setpoint" in result.reasons[codes(result).index("block_behaviour")].message


@pytest.mark.parametrize("block", [{"band": 0.15}, {"period": 8}], ids=["dead band", "slow"])
def test_what_such_a_block_makes_of_loads_is_no_excitation(block):
    load = 0.4 * np.repeat(np.random.default_rng(0).standard_normal(10), ROWS // 10)
    assert "low_excitation" in codes(verdict(run_block(np.zeros(ROWS), load=load, **block), PI))


def test_gains_for_a_slow_block_are_robust_at_its_own_period():
    """The plant is as fast as the block, where a hold costs more than its mean delay."""
    period, running = 10, Pid(0.15, 12.0)
    result = verdict(run_block(steps(0, 4000, 8), running, lag=period, delay=0, period=period), running)
    assert result.verdict == "propose"
    per_scan = replace(result.controller, ti=result.controller.ti / period)
    assert plants.peak_sensitivity(plants.sample([2.0], [1, 1]), per_scan) < 1.76


def test_an_output_that_is_rounded_or_held_by_a_historian_is_no_such_block():
    data = log()
    kept = np.frompyfunc(lambda last, new: new if abs(new - last) > 0.02 else last, 2, 1).accumulate(
        data.u, dtype=object
    )
    for u in (data.u.round(1), kept.astype(float)):
        assert check_controller(replace(data, u=u), SLUGGISH, 1.0).block.time_invariant_and_linear


def test_a_log_that_is_slower_than_the_loop_still_checks_the_gains():
    plant, running = plants.sample([1.4], [4, 1], [2, 1], delay=1), Pid(1.2, 4.0)
    fine = plants.run_loop(plant, running, steps(0, 25_000, 12), noise(0, 25_000, 0.04))
    data = LoopData(r=fine.r[::5], u=fine.u[::5], y=fine.y[::5])
    assert check_controller(data, running, 5.0).matches is not False
    for wrong in (Pid(3.0, 4.0), Pid(0.48, 4.0), Pid(1.2, 240.0), Pid(1.2, 4 / 60), Pid(-1.2, 4.0)):
        assert check_controller(data, wrong, 5.0).matches is False


def test_an_output_that_is_tiny_against_its_limits_is_not_at_one():
    data, running = log(), replace(SLUGGISH, kp=1e-3 * SLUGGISH.kp)
    result = verdict(replace(data, u=0.003 + 1e-3 * data.u), running, output_limits=(0, 100))
    assert result.time_saturated == 0
    assert_sound(result, replace(PLANT, num=1e3 * PLANT.num), running)
