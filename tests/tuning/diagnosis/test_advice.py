"""Whatever the loop, the advice in a verdict is possible and true."""

import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import plants
from tests.support.loops import PLANT, SAMPLES, SLUGGISH, codes, noise, steps, verdict
from vrft_agent import ExperimentLimits, Limits, LoopData, Pid

SETPOINTS = {
    "flat": np.zeros(SAMPLES),
    "steps": steps(),
    "one step": 1.0 * (np.arange(SAMPLES) > 600),
    "ramps": np.convolve(steps(), np.full(200, 1 / 200))[:SAMPLES],
    "wandering": plants.disturbance(np.random.default_rng(5), SAMPLES, 0, 1),
}


@settings(max_examples=40, derandomize=True, database=None, deadline=None)
@given(
    shape=st.sampled_from(sorted(SETPOINTS)),
    size=st.sampled_from([0.01, 0.03, 0.1, 1]),
    noise_size=st.sampled_from([1e-7, 0.02, 0.2]),
    running=st.sampled_from([Pid(0.3, 30.0), Pid(1.7, 15.0), Pid(2.0, 14.0, 1.0), Pid(0.3, 30.0, setpoint_weight=0)]),
    max_change=st.sampled_from([1.05, 4]),
)
def test_advice_is_possible_and_true(shape, size, noise_size, running, max_change):
    r = size * SETPOINTS[shape]
    data = plants.run_loop(PLANT, running, r, noise(size=noise_size))
    result = verdict(replace(data, r=data.r + 60, y=data.y + 60), running, limits=Limits(max_change=max_change))
    words = " ".join(reason.message for reason in result.reasons)
    if step := re.search(r"Step it by about (\S+)", words):
        assert float(step[1]) > max(np.abs(np.diff(r)).max(), 3 * noise_size, 0.1)
    assert not re.search(r"\de-\d|\bnan\b|\binf\b", words)
    assert "did not move" not in words or shape == "flat"
    assert "reactive_setpoint" not in codes(result)
    assert "Allow a PID" not in words or not running.td
    assert result.verdict != "keep" or plants.peak_sensitivity(PLANT, running) < 2.2
    assert "too aggressive" not in words or plants.peak_sensitivity(PLANT, running) > 1.6


def test_the_setpoint_of_a_cascade_is_not_said_to_stand_still():
    level = np.zeros(1)

    def outer(_, flow):
        level[:] += (flow - level) / 100
        return -2 * level[0]

    result = verdict(plants.run_loop(PLANT, Pid(0.3, 30.0), np.zeros(6000), noise(0, 6000), outer=outer))
    assert (result.verdict, codes(result)[0]) == ("refuse", "reactive_setpoint")
    assert "did not move" not in result.reasons[0].message


TIME = np.arange(SAMPLES)


def advice_for(error, level=10.0, running=SLUGGISH, **more):
    """On a flat setpoint, with the output that the controller would send."""
    u = 50 + running.kp * (error + np.cumsum(error) / running.ti)
    result = verdict(LoopData(r=np.full(SAMPLES, level), u=u, y=level - error), running, **more)
    words = next(reason.message for reason in result.reasons if reason.code == "low_excitation")
    step = re.search(r"Step it by about (\S+)", words)
    return step and float(step[1]), words


@pytest.mark.parametrize(
    ("upset", "most"), [(8 * np.exp(-TIME / 500), 1.5), (0.2 * np.sin(TIME / 20), 1.0)], ids=["start-up", "swing"]
)
def test_a_start_up_or_a_swing_does_not_inflate_the_step(upset, most):
    step, words = advice_for(upset + noise(), level=50.0)
    assert 0.3 < step < most
    assert "fit" not in words


@pytest.mark.parametrize(
    ("size", "more", "largest", "remedy"),
    [
        (0.2, {}, 2.6, "so do that 3 times"),
        (1.0, {}, 2.9, "log the loads"),
        (0.2, {"level": 500.0, "running": Pid(20, 3000.0), "output_limits": (0, 100)}, 2.6, "so do that 3 times"),
    ],
)
def test_a_step_that_would_not_fit_gives_way_to_more_of_them(size, more, largest, remedy):
    step, words = advice_for(noise(size=size), **more)
    assert 2 < step <= largest
    assert remedy in words


def test_beside_a_planned_test_no_other_step_is_named():
    step, words = advice_for(noise(size=0.5), level=500.0, test=ExperimentLimits(max_step=0.9, max_time=3000))
    assert step is None
    assert "a run of sharp steps" in words
