"""Each health figure against a known truth, and against what could be mistaken for it."""

import json
from dataclasses import asdict, replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import signal

from benchmarks import plants
from vrft_agent.tuning.health.figures import Health, Oscillation
from vrft_agent.tuning.health.measure import measure_health
from vrft_agent.tuning.terms.controller import Pid, TransferFunction
from vrft_agent.tuning.terms.data import LoopData
from vrft_agent.tuning.terms.verdict import PlantModel

N = 3000
TIME = np.arange(N)
FLOW = plants.sample([1], [4, 1], delay=4)
HEATER = plants.sample([2], [30, 1], [8, 1], delay=4)
LEVEL = plants.sample([1], [30, 0], [3, 1], delay=3)
SOUND = {"flow": (FLOW, Pid(0.4, 5)), "heater": (HEATER, Pid(0.7, 32)), "level": (LEVEL, Pid(2, 60))}


def with_error(error):
    return LoopData(r=np.full(len(error), 50.0), u=np.zeros(len(error)), y=50 - error)


def noise(seed=0, **sizes):
    return plants.disturbance(np.random.default_rng(seed), N, **sizes)


def near_the_edge(plant, pid, share):
    edge = next(k for k in np.geomspace(1, 30, 1000) if not plants.is_stable(plant, replace(pid, kp=k * pid.kp)))
    return replace(pid, kp=share * edge * pid.kp)


def test_shares_and_sums_count_only_good_rows_in_automatic():
    nan = np.nan
    data = LoopData(
        r=[5, 5, 5, 5, 5, 5, 5, 5, 5, 5],
        y=[4, 7, 5, nan, 2, 6, 0, 0, 5, 5],
        u=[10, 13, 11, 50, 100, 96, 0, 70, 20, nan],
        auto=[1, 1, 1, 1, 1, 1, 0, 0, nan, nan],
    )
    health = measure_health(data, 2.0, (0, 100))
    assert (health.duration, health.good_data, health.time_in_auto, health.time_saturated) == (20, 0.8, 0.75, 0.2)
    assert (health.iae, health.valve_travel) == (2 * (1 + 2 + 0 + 3 + 1), 3 + 2 + 4)


@pytest.mark.parametrize("period", [2, 3.3, 9, 47, 200, 480])
def test_finds_the_period_and_amplitude_of_a_sine_in_noise_and_drift(period):
    swing = measure_health(with_error(np.cos(2 * np.pi * TIME / period) + noise(white=0.1, drift=0.1)), 0.5).oscillation
    assert swing.period == pytest.approx(0.5 * period, rel=0.03)
    assert swing.amplitude == pytest.approx(1, rel=0.4 if period < 4 else 0.1)
    assert swing.share > 0.9


def test_finds_a_swing_that_comes_and_goes_among_gaps():
    error = np.sin(2 * np.pi * TIME / 40) * (TIME % 1500 < 750) + noise()
    error[(TIME % 97 < 3) | (abs(TIME - 1000) < 50)] = np.nan
    swing = measure_health(with_error(error), 1.0).oscillation
    assert (swing.period, swing.share) == (pytest.approx(40, rel=0.03), pytest.approx(0.53, abs=0.07))


@pytest.mark.parametrize("memory", [0, 0.95, 1])
@pytest.mark.parametrize("rows", [100, 1000])
def test_noise_and_drift_are_no_oscillation(memory, rows):
    for seed in range(15):
        error = signal.lfilter([1], [1, -memory], np.random.default_rng(seed).standard_normal(rows))
        assert measure_health(with_error(error), 1.0).oscillation is None


@pytest.mark.parametrize("loop", SOUND)
@pytest.mark.parametrize("r", [plants.setpoint_steps(np.random.default_rng(1), N), TIME // 40 % 2.0, np.sin(TIME / 15)])
def test_following_the_setpoint_is_no_oscillation(loop, r):
    health = measure_health(plants.run_loop(*SOUND[loop], r, noise()), 1.0)
    assert (health.oscillation, health.stiction) == (None, None)


@pytest.mark.parametrize("loop", SOUND)
def test_tight_tuning_oscillates_at_the_loops_own_period_and_is_not_stiction(loop):
    plant, pid = SOUND[loop][0], near_the_edge(*SOUND[loop], 0.98)
    roots = np.roots(plants.poles(plant, pid))
    health = measure_health(plants.run_loop(plant, pid, np.zeros(N), noise()), 1.0)
    assert health.oscillation.period == pytest.approx(
        2 * np.pi / np.angle(max(roots[roots.imag > 0], key=abs)), rel=0.03
    )
    assert health.stiction is False


@pytest.mark.parametrize("loop", SOUND)
def test_a_sticking_valve_shows_its_sign(loop):
    data = plants.run_loop(*SOUND[loop], np.full(N, 1.0), noise(white=0.01, drift=0.01), load=0.13, stiction=0.7)
    health = measure_health(data, 1.0)
    assert health.stiction is True
    assert abs(health.valve.band - 0.7) <= health.valve.uncertainty
    assert "sticking valve" in health.phrase


def test_a_swing_clipped_by_the_output_limits_says_nothing_about_the_valve():
    data = plants.run_loop(FLOW, near_the_edge(*SOUND["flow"], 2), np.zeros(N), noise(), limits=(-1, 1))
    health = measure_health(data, 1.0, (-1, 1))
    assert health.oscillation
    assert health.stiction is None


def test_a_measurement_that_flickers_by_one_count_is_no_oscillation():
    assert measure_health(with_error(0.1 * (TIME // 20 % 2)), 1.0).oscillation is None


@pytest.mark.parametrize(("memory", "delay"), [(0, 1), (0.8, 1), (0.9, 3), (0.95, 10)])
def test_harris_index_of_an_autoregressive_error(memory, delay):
    error = signal.lfilter([1], [1, -memory], np.random.default_rng(0).standard_normal(60_000))
    error[5000:5200] = np.nan
    plant = PlantModel(TransferFunction([0] * delay + [1], [1, -0.5]), 2.0)
    health = measure_health(with_error(error), 2.0, plant=plant)
    assert health.harris_index == pytest.approx(1 - memory ** (2 * delay), abs=0.03)
    assert health.harris_dead_time == 2.0 * delay


def test_harris_dead_time_follows_a_decimated_model_or_the_default():
    plant = PlantModel(TransferFunction([0, 0, 1], [1, -0.5]), 5.0)
    assert measure_health(with_error(noise()), 1.0, plant=plant).harris_dead_time == 10
    assert measure_health(with_error(noise()), 0.5).harris_dead_time == 1.5


def test_units_and_sign_do_not_change_the_score():
    data = plants.run_loop(*SOUND["flow"], np.ones(N), noise(), load=0.13, stiction=0.7)
    scaled = LoopData(r=2e4 * data.r + 1e5, y=2e4 * data.y + 1e5, u=3 - 0.01 * data.u)
    assert measure_health(scaled, 60.0).score == pytest.approx(measure_health(data, 1.0).score, rel=1e-6)


def test_a_frozen_measurement_is_named():
    health = measure_health(LoopData(r=np.ones(N), y=np.zeros(N), u=TIME / 100), 1.0)
    assert (health.phrase, health.harris_index) == ("the measurement is frozen", None)


def test_an_analyser_is_frozen_only_once_it_misses_many_cycles():
    def frozen(y):
        return measure_health(LoopData(r=np.ones(N), y=y, u=TIME / 100), 1.0).frozen

    readings = np.sin(TIME // 20)
    assert not frozen(np.sin(TIME // 400))
    assert frozen(np.where(TIME < N / 4, readings, 0.5))


def test_scores_rank_the_faults():
    fine = Health(duration=3000, good_data=1, time_in_auto=1, time_saturated=0, iae=1, harris_index=0.7)
    swing = Oscillation(period=240, amplitude=1, share=1)
    worst_first = {
        "no good data 100% of the time": Health(duration=3000, good_data=0),
        "saturated 100% of the time": replace(fine, time_saturated=1),
        "in manual 100% of the time": replace(fine, time_in_auto=0),
        "oscillates every 4 min, like a sticking valve": replace(fine, oscillation=swing, stiction=True),
        "signs of a sticking valve": replace(fine, stiction=True),
        "oscillates every 4 min": replace(fine, oscillation=swing),
        "slow to remove errors": replace(fine, harris_index=0.1),
        "no fault seen": fine,
    }
    assert [health.phrase for health in sorted(worst_first.values(), key=lambda h: h.score)] == list(worst_first)


@pytest.mark.filterwarnings("error")
@settings(derandomize=True, deadline=None, max_examples=100, database=None)
@given(st.sampled_from([0, 1, 2, 9, 300]).flatmap(lambda rows: arrays(float, (4, rows))), st.booleans(), st.booleans())
def test_any_batch_gives_finite_figures(columns, has_setpoint, has_mode):
    u, y, r, auto = columns
    data = LoopData(u=u, y=y, r=r if has_setpoint else None, auto=auto if has_mode else None)
    health = measure_health(data, 1.0, (0, np.inf))
    json.dumps(asdict(health), allow_nan=False)
    assert 0 <= health.score <= 1
    assert health.phrase
