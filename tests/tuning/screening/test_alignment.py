"""Timestamps that are off never take dead time from the plant."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from benchmarks import plants
from tests.support.loops import SAMPLES, codes, log, noise, settings, steps, verdict
from vrft_agent import LoopData, Pid
from vrft_agent.tuning.screening.screen import screen

PLANT, PI, PID = plants.sample([2.0], [20, 1], delay=5), Pid(0.9, 15.0), Pid(0.9, 15.0, 2.0)
ROWS = np.arange(SAMPLES)
true_log = cache(lambda running: log(PLANT, running))


def late(signals, rows, running=PI):
    """Those signals logged late by `rows`, which may differ from row to row."""
    data, source = true_log(running), np.clip(ROWS - np.round(rows).astype(int), 0, SAMPLES - 1)
    return replace(data, **{name: getattr(data, name)[source] for name in signals})


def jittering(rows):
    return rows + np.random.default_rng(0).uniform(-0.1, 0.1, SAMPLES)


def added_dead_time(data, running=PI):
    """For each setpoint step that is kept, the rows by which screening leaves y later against it than it was."""
    true, screened = true_log(running), screen(data, settings(running))
    found = np.flatnonzero(np.abs(np.diff(screened.setpoint)) > 0.5)
    y = np.full(SAMPLES, np.nan)
    for stretch in screened.stretches:
        y[stretch.start : stretch.start + len(stretch)] = stretch.y
    moves = np.flatnonzero(np.diff(true.r))
    return {int(np.nanargmin(np.abs(y - true.y[moves[np.argmin(np.abs(moves - row))]])) - row) for row in found}


@pytest.mark.parametrize("signal", ["r", "u", "y"])
@pytest.mark.parametrize("rows", [-3, 2])
def test_a_whole_skew_is_undone(signal, rows):
    assert added_dead_time(late(signal, rows)) == {0}


@pytest.mark.parametrize("running", [PI, PID], ids=["pi", "pid"])
@pytest.mark.parametrize(("signals", "rows"), [("ru", 0.5), ("ru", 1.5), ("ru", 3.5), ("u", 2.5), ("r", 2.5)])
def test_a_skew_that_slips_between_two_rows_costs_at_most_one_on_the_safe_side(signals, rows, running):
    assert added_dead_time(late(signals, jittering(rows), running), running) <= {0, 1}


@pytest.mark.parametrize(
    "rows", [jittering(-2.5), np.linspace(0, 3, SAMPLES), 3 * (ROWS > 700), 20], ids=["early", "drift", "jump", "far"]
)
def test_no_other_skew_shrinks_the_dead_time(rows):
    assert min(added_dead_time(late("ru", rows))) >= 0


def test_a_measurement_that_was_smoothed_for_the_log_is_not_taken_for_an_early_one():
    data = true_log(PI)
    assert screen(replace(data, y=np.interp(ROWS - 0.5, ROWS, data.y)), settings(PI)).block.allowance == 0


def test_a_slow_log_shows_its_skew_in_the_transients():
    plant, rows = plants.sample([2.0], [80, 1], delay=22), np.arange(0, 5950, 4)
    fine = plants.run_loop(plant, Pid(0.9, 60.0), steps(0, 6000), noise(0, 6000))
    data = LoopData(r=fine.r[rows], u=fine.u[rows], y=fine.y[rows + 10])
    assert screen(data, settings(PI)).block.allowance >= 2.5


def test_a_design_on_slipping_rows_keeps_its_word_and_says_what_it_allowed_for():
    result = verdict(late("ru", jittering(3.5)), PI)
    assert "timing_uncertain" in codes(result)
    assert result.prediction.old.peak_sensitivity.high > plants.peak_sensitivity(PLANT, PI)
