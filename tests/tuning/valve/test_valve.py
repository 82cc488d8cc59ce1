"""The valve's band against a known truth, and against what could be mistaken for it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from benchmarks import plants, valves
from vrft_agent.tuning.diagnosis.valve import sticking_refusal
from vrft_agent.tuning.terms.controller import Pid
from vrft_agent.tuning.terms.data import LoopData
from vrft_agent.tuning.terms.valve import Valve
from vrft_agent.tuning.valve.finding import inspect_valve
from vrft_agent.tuning.valve.position import position

FLOW, PI = plants.sample([1], [4, 1], delay=4), Pid(0.4, 5)
STEPS = np.repeat([0, 1, -0.5, 0.7, -1, 0.2, 1.2, 0], 100)
LOOPS = [(integrating, moving) for integrating in (False, True) for moving in (False, True)]


def noise(rows, seed=0, size=0.01):
    return plants.disturbance(np.random.default_rng(seed), rows, white=size, drift=size)


def cycling(rows=1000):
    return plants.run_loop(FLOW, PI, np.ones(rows), noise(rows), load=0.13, stiction=0.7)


def by_hand(u, band):
    """A flow in manual, behind a valve with that much backlash."""
    moved = position(u, Valve(band, 0, True))
    return LoopData(u=u, y=2 * np.r_[moved[0], moved[:-1]] + noise(len(u)))


def is_named(data):
    valve = inspect_valve(data)
    return bool(valve and valve.sticking)


@pytest.mark.parametrize(
    ("jump", "expected"),
    [(0, [0, 0, 1, 2, 2, 2, 1]), (1, [0, 0, 1.5, 1.5, 1.5, 1.5, 1.5]), (2, [0, 0, 0, 3, 3, 3, 0])],
)
def test_the_valve_rests_within_its_band_and_then_slips(jump, expected):
    assert position(np.array([0, 1, 2, 3, 2, 1, 0.0]), Valve(2, 0, True, jump)).tolist() == expected


@pytest.mark.parametrize(("integrating", "moving"), LOOPS)
def test_most_sticking_valves_are_named_with_their_band(integrating, moving):
    logs = [valves.simulate(seed, "uneven stick-slip", integrating, moving) for seed in range(10)]
    ratios = [valve.band / band for data, band in logs if (valve := inspect_valve(data)) and valve.sticking]
    assert len(ratios) >= 6
    assert np.median(ratios) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("kind", valves.SOUND)
def test_a_sound_valve_is_seldom_blamed(kind):
    assert sum(is_named(valves.simulate(seed, kind, *loop)[0]) for loop in LOOPS for seed in range(4)) <= 1


def test_a_jump_within_a_narrow_band_is_found_beside_a_signal_that_follows_y():
    data = plants.run_loop(FLOW, PI, STEPS, noise(len(STEPS), size=0.02), stiction=0.15)
    follower = np.r_[np.nan, data.y[:-1]]
    valve = inspect_valve(replace(data, loads={"downstream": follower}))
    assert valve.band < 0.1 * np.ptp(data.u)
    assert (valve.sticking, valve.band, valve.jump) == (True, *[pytest.approx(0.15, rel=0.1)] * 2)


def test_units_and_sign_scale_the_band():
    data = cycling()
    valve, scaled = inspect_valve(data), inspect_valve(LoopData(u=3 - 0.01 * data.u, y=2e4 * data.y + 1e5))
    assert valve.band == pytest.approx(0.7, rel=0.35)  # a regular cycle confuses the band with the dead time
    assert scaled.band == pytest.approx(0.01 * valve.band, rel=0.05)


def test_gaps_spikes_and_sentinels_do_not_hide_it():
    data = cycling()
    data.y[300:340], data.y[500], data.y[700:703], data.u[800] = np.nan, 9.0, -9999.0, np.inf
    assert is_named(data)


def test_a_long_log_is_judged_where_the_output_moves():
    data, rest = cycling(), 30_000
    assert is_named(LoopData(u=np.r_[np.zeros(rest), data.u], y=np.r_[noise(rest, 1), data.y]))


def test_a_log_much_faster_than_its_loop_is_averaged():
    data, fine = cycling(), np.arange(0, 1000, 0.02)
    u, y = (np.interp(fine, np.arange(1000), values) for values in (data.u, data.y))
    assert is_named(LoopData(u=u, y=y + np.random.default_rng(1).normal(0, 0.05, len(y))))


@pytest.mark.parametrize(("band", "sticking"), [(0.1, False), (1.5, True)])
def test_backlash_shows_in_manual_and_is_harmless_if_small(band, sticking):
    valve = inspect_valve(by_hand(np.repeat(np.random.default_rng(0).uniform(-1, 1, 40), 20), band))
    assert valve.sticking is sticking
    assert abs(valve.band - band) <= 0.1 * band


def test_a_band_that_the_output_never_crossed_is_called_rough():
    valve = inspect_valve(by_hand(np.interp(np.arange(800), [0, 300, 800], [0, 2, 0.1]), 3.0))
    assert valve.unbounded
    assert "the figure is rough" in valve.sentence


def test_the_refusal_gives_the_band():
    reason = sticking_refusal(Valve(0.591, 0.062, True)).reason
    assert (reason.code, "ignores 0.59 ± 0.06 units" in reason.message) == ("sticking_valve", True)


def test_feedforward_that_cancels_a_load_is_no_dead_band():
    rng = np.random.default_rng(2)
    for seed in range(4):
        load = np.repeat(rng.normal(0, 1, 20), 75)
        data = plants.run_loop(FLOW, PI, plants.setpoint_steps(rng, 1500), noise(1500, seed), load=0.1 * load)
        assert not is_named(replace(data, u=data.u - 0.9 * load, feedforward=-0.9 * load))


@pytest.mark.parametrize("delay", [2, 6, 15])
def test_a_cold_start_is_no_slip(delay):
    heater = plants.sample([2], [30, 1], [8, 1], delay=delay)
    data = plants.run_loop(heater, Pid(0.6, 35), np.repeat([2.0, 3.0], 150), noise(300, size=0.003), limits=(0, 1.8))
    assert inspect_valve(data) is None


def test_a_curved_valve_is_not_blamed():
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(0, 1, 30), 30)
    assert inspect_valve(LoopData(u=u, y=np.convolve(4**u, [0, 0.3, 0.4, 0.3])[: len(u)] + noise(len(u)))) is None


def test_a_frozen_sensor_is_not_blamed_on_the_valve():
    data = plants.run_loop(FLOW, PI, plants.setpoint_steps(np.random.default_rng(0), 1500), noise(1500))
    data.y[400:1100] = data.y[400]
    assert inspect_valve(data) is None


def test_an_analyser_that_holds_its_reading_is_not_blamed():
    def analysed(rows=1800, cycle=12):
        u, y, state, output = np.zeros(rows), np.zeros(rows), 0.0, 0.0
        for t, (r, w) in enumerate(zip(np.repeat(STEPS, 3), noise(rows), strict=False)):
            state += 0.3 * (output - state)
            y[t] = y[t - 1] if t % cycle else state + w
            u[t] = output = output + 0.1 * (r - y[t])
        return LoopData(u=u, y=y)

    assert inspect_valve(analysed()) is None


def test_a_log_that_is_slower_than_its_loop_is_not_blamed():
    r = np.repeat(STEPS, 5)
    data = plants.run_loop(plants.sample([1], [2, 1], delay=1), Pid(1.2, 3), r, noise(len(r), size=0.04))
    assert inspect_valve(LoopData(r=data.r[::5], u=data.u[::5], y=data.y[::5])) is None


def test_an_end_stop_is_not_blamed():
    u = np.interp(np.arange(600) % 150, [0, 60, 61, 100, 115, 150], [1, 1, 0, 0, 1, 1])
    y = signal.lfilter([0, 0.2], [1, -0.8], np.maximum(u, 0.6) - 1)
    assert inspect_valve(LoopData(u=u, y=y + noise(600, size=0.001))) is None
