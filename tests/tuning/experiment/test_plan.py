"""A planned test keeps its bounds, says truly what it will do, and leads to a good tuning."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks import experiments, loops, plants
from benchmarks.experiments import offsets
from tests.support.loops import PLANT, SAMPLES, SLUGGISH, assert_sound, codes, noise, settings, steps, verdict
from vrft_agent import ExperimentLimits, Pid
from vrft_agent.tuning.experiment.plan_signal import past_tests, square_wave

LIMITS = ExperimentLimits(max_step=0.5, max_time=2400)
FLAT = np.zeros(SAMPLES)


def quiet(pid=SLUGGISH, size=0.02, **faults):
    return plants.run_loop(PLANT, pid, FLAT, noise(size=size), **faults)


def played(running, limits=LIMITS, **more):
    loop = loops.Loop("lag", PLANT, running, running, None)
    return experiments.run_rounds(loop, settings(running, test=limits, **more), 0, FLAT)


@pytest.mark.parametrize("structure", ["pi", "pid"])
@pytest.mark.parametrize("running", [SLUGGISH, Pid(1.5, 16.0)], ids=["sluggish", "aggressive"])
def test_a_flat_loop_is_tuned_by_tests_that_keep_their_bounds_and_their_word(running, structure):
    *tested, last = played(running, structure=structure)
    assert_sound(last, running=running, slack=1.1)
    assert 1 <= len(tested) <= 3
    assert sum(result.test.duration for result in tested) <= LIMITS.max_time
    for plan in (result.test for result in tested):
        r = offsets(plan)
        assert (plan.moves[-1].offset, r[-1]) == (0, 0)
        assert 0 < np.abs(r).max() <= LIMITS.max_step
        answer = plants.run_loop(PLANT, running, r)
        assert np.abs(answer.y).max() <= plan.y_swing
        assert np.abs(answer.u).max() <= plan.u_swing
        if plan.preview:
            rows = np.array(plan.preview.time, int)
            assert np.abs(answer.y[rows] - plan.preview.y).max() < 0.2 * np.abs(answer.y).max()


def test_the_rounds_end_even_if_the_data_never_suffice():
    *tested, last = played(SLUGGISH, ExperimentLimits(max_step=0.4, max_time=50_000), structure="pid")
    assert (len(tested), last.test) == (3, None)
    assert sum(each.test.duration for each in tested) < 25_000  # so it is not the time that ends them


@pytest.mark.parametrize("scan", [1, 5])
@pytest.mark.parametrize("rounds", [0, 1, 2])
def test_on_an_inner_loops_noisy_setpoint_only_real_tests_count(rounds, scan):
    r = 50 + np.repeat(noise(3, 3000 // scan), scan)
    for k in range(rounds):
        r[500 + 1000 * k :][:300] += LIMITS.max_step * square_wave(300, 20, k)
    past = past_tests(r, LIMITS.max_step)
    assert (past.rounds, past.rows) == (rounds, pytest.approx(300 * rounds, rel=0.1))


def test_an_inner_loop_with_a_noisy_setpoint_is_offered_a_test():
    assert verdict(plants.run_loop(PLANT, SLUGGISH, noise(3, size=0.005), noise()), test=LIMITS).test


def test_the_step_follows_the_noise():
    roomy = replace(LIMITS, max_step=100)
    faint, loud = (np.abs(offsets(verdict(quiet(size=size), test=roomy).test)).max() for size in (0.01, 0.04))
    assert loud / faint == pytest.approx(4, rel=0.15)


def test_the_output_stays_inside_its_limits():
    plan = verdict(quiet(), test=LIMITS, output_limits=(-5, 0.25)).test
    assert np.abs(offsets(plan)).max() < np.abs(offsets(verdict(quiet(), test=LIMITS).test)).max()
    assert plants.run_loop(PLANT, SLUGGISH, offsets(plan), noise(0, round(plan.duration))).u.max() < 0.25


@pytest.mark.parametrize(
    ("make", "more", "code"),
    [
        (quiet, {}, "low_excitation"),
        (lambda: quiet(stiction=0.2, load=0.1), {"test": LIMITS}, "sticking_valve"),
        (lambda: quiet(Pid(0.8, 30.0)), {"test": LIMITS}, "controller_mismatch"),
        (quiet, {"test": LIMITS, "output_limits": (-5, 0.04)}, "low_excitation"),
        (quiet, {"test": replace(LIMITS, max_step=0.005)}, "low_excitation"),
        (
            lambda: plants.run_loop(PLANT, SLUGGISH, steps(), noise(size=0.001)),
            {"test": LIMITS},
            "improves_performance",
        ),
    ],
    ids=["not configured", "the valve", "wrong gains", "no room", "drowned in noise", "enough data"],
)
def test_no_test_is_planned_where_none_would_help(make, more, code):
    result = verdict(make(), **more)
    assert (codes(result)[0], result.test) == (code, None)


def test_a_step_that_a_hidden_resonance_would_make_fragile_waits_for_a_test():
    loop = loops.mistuned(117, "hidden_mode", blind=True)
    first, *_, last = experiments.run_rounds(loop, settings(loop.running, test=experiments.LIMITS), 117, loop.data.r)
    assert "held_back" in codes(first)
    assert plants.peak_sensitivity(loop.plant, first.controller) < 2
    assert loops.judge(loop, last.controller).solved
