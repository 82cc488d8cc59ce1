"""Swings that are too slow for one batch."""

import numpy as np
import pytest
from scipy import signal

from vrft_agent.tuning.health.figures import Health, Oscillation
from vrft_agent.tuning.health.trend import trend_of, with_slow_swing
from vrft_agent.tuning.terms.data import LoopData

BATCH, PERIOD, NOISE = 600, 1500, 0.3
ROWS = np.arange(40 * BATCH)
WAVE = np.sin(2 * np.pi * ROWS / PERIOD)
QUIET = Health(duration=BATCH, good_data=1.0)


def swing(error, r=0.0, auto=1.0, starts=ROWS[::BATCH], health=QUIET, lost=()):
    r, auto = (np.broadcast_to(each, len(ROWS)) for each in (r, auto))
    y = r - error + NOISE * np.random.default_rng(0).standard_normal(len(ROWS))
    parts = zip(*(np.split(each, len(starts)) for each in (r, y, auto)), starts, strict=True)
    trends = [trend_of(LoopData(r=r, u=y, y=y, auto=auto), float(start), 1.0) for r, y, auto, start in parts]
    return with_slow_swing(health, [trend for number, trend in enumerate(trends) if number not in lost]).oscillation


@pytest.mark.parametrize("period", [BATCH / 5, BATCH, PERIOD, 4000])
def test_the_period_and_the_amplitude_are_found(period):
    found = swing(np.sin(2 * np.pi * ROWS / period))
    assert (found.period, found.amplitude) == (pytest.approx(period, rel=0.02), pytest.approx(1, rel=0.12))


@pytest.mark.parametrize(
    "case",
    [
        {"error": WAVE * (len(ROWS) - 7 * PERIOD < ROWS)},
        {"error": WAVE, "lost": (3, 4, 17)},
        {"error": WAVE, "starts": ROWS[::BATCH] + 1e5 * (ROWS[::BATCH] < 10 * BATCH)},
    ],
    ids=["just begun", "after gaps", "after the clock was set back"],
)
def test_what_came_before_the_last_cycles_does_not_matter(case):
    assert swing(**case).period == pytest.approx(PERIOD, rel=0.02)


@pytest.mark.parametrize(
    "case",
    [
        {"error": WAVE * (len(ROWS) - 2 * PERIOD > ROWS)},
        {"error": WAVE * (len(ROWS) - 4 * PERIOD < ROWS)},
        {"error": WAVE * NOISE / 2},
        {"error": WAVE, "r": 50 + 2 * WAVE},
        {"error": WAVE, "auto": 0.0},
        {"error": signal.lfilter([0.1], [1, -0.998], np.random.default_rng(1).standard_normal(len(ROWS)))},
    ],
    ids=["ended", "four cycles", "lost in the noise", "from the setpoint", "in manual", "drift"],
)
def test_these_are_no_swing(case):
    assert swing(**case) is None


def test_the_larger_of_a_batchs_own_swing_and_a_slow_one_is_named():
    def named(amplitude):
        return swing(WAVE, health=Health(duration=BATCH, good_data=1.0, oscillation=Oscillation(20.0, amplitude, 1.0)))

    assert (named(2.0).period, named(0.5).period) == (20.0, pytest.approx(PERIOD, rel=0.02))
