"""The plant as a gain, lags and a dead time, on plants that are known."""

import numpy as np
import pytest
from scipy import signal

from benchmarks import plants
from vrft_agent.tuning.choice.process import describe
from vrft_agent.tuning.fitting.ctls import Problem, Weight
from vrft_agent.tuning.fitting.plant_fit import fit_plant
from vrft_agent.tuning.fitting.uncertain_plant import UncertainPlant
from vrft_agent.tuning.numerics.law import Rate
from vrft_agent.tuning.numerics.noise import WHITE
from vrft_agent.tuning.terms.stretch import Stretch

SAMPLE_TIME = 3.0


def described(plant, noise=0.002, factor=1):
    rng = np.random.default_rng(0)
    u = np.r_[np.zeros(50 * factor), np.repeat(rng.standard_normal(30), 35 * factor)]
    y = signal.lfilter(plant.num, plant.den, u) + noise * rng.standard_normal(len(u))
    fits = fit_plant(Problem([Stretch(u, u, y).decimated(factor)], None, (Weight(WHITE, WHITE),)))
    return describe(UncertainPlant(fits[0]), Rate(SAMPLE_TIME, factor))


def assert_holds(interval, truth):
    assert interval.low <= truth <= interval.high
    assert interval.low <= interval.value <= interval.high
    assert interval.high - interval.low < 0.15 * abs(truth)


@pytest.mark.parametrize(
    ("plant", "gain", "lags", "damping"),
    [
        (plants.sample([-2], [30, 1], delay=10), -2, [30], None),
        (plants.sample([2], [40, 1], [12, 1], delay=10), 2, [40, 12], None),
        (plants.sample([2], [100, 8, 1], delay=10), 2, [10, 10], 0.4),
        (plants.sample([0.05], [1, 0], [8, 1], delay=10), 0.05 / SAMPLE_TIME, [8], None),
    ],
    ids=["one lag", "two lags", "ringing", "integrating"],
)
def test_the_ranges_hold_the_truth_in_seconds(plant, gain, lags, damping):
    process = described(plant)
    assert (process.integrating, bool(process.damping)) == (abs(plant.den.sum()) < 1e-9, bool(damping))
    assert_holds(process.gain, gain)
    assert_holds(process.dead_time, 10 * SAMPLE_TIME)
    for found, lag in zip(process.lags, lags, strict=True):
        assert_holds(found, lag * SAMPLE_TIME)
    if damping:
        assert_holds(process.damping, damping)


def test_noise_widens_the_ranges():
    quiet, noisy = (described(plants.sample([2], [30, 1], delay=10), noise).lags[0] for noise in (0.002, 1.0))
    assert noisy.low < 90 < noisy.high
    assert noisy.high - noisy.low > 2 * (quiet.high - quiet.low)


def test_averaging_rows_adds_no_dead_time():
    assert_holds(described(plants.sample([2], [300, 1], delay=60), factor=10).dead_time, 60 * SAMPLE_TIME)


def test_a_zero_that_nearly_cancels_a_pole_drops_out_with_it():
    process = described(plants.sample([2 * 82, 2], [80, 1], [10, 1], delay=10))
    assert [lag.value for lag in process.lags] == [pytest.approx(10 * SAMPLE_TIME, rel=0.05)]
    assert_holds(process.gain, 2)


def test_a_strong_zero_is_not_passed_off_as_lags():
    assert described(plants.sample([2 * 60, 2], [20, 1], [5, 1], delay=2)) is None
