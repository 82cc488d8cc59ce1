"""Finds an error that grows without swinging, or too fast for its swing to be seen."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from vrft_agent.tuning.health.tracking import Tracking, block_means
from vrft_agent.tuning.terms.data import Flags
from vrft_agent.tuning.watch.expectation import Expectation

RUNAWAY_BLOCKS = 12  # To a crossover period. A load's error stops accelerating within a third of one.
RUNAWAY_GROWTH = 1.15  # From each block to the next.
RUNAWAY_RUN = 4  # Blocks of growth that make a runaway if they end at an output limit.
LONG_RUNAWAY = 16  # Blocks of growth that make one anyway.
EXPLOSION_BLOCKS = 4  # To a crossover period, and in each of them in a row
EXPLOSION_GROWTH = 4.0  # the size of the error grows by this factor.
VISIBLE_RISE = 5.0  # Standard deviations of the noise in a block's mean.
STEADY_SETPOINT = 0.1  # Of the error's rise. A setpoint that moves by more may be what causes it.


def runs_away(after: Tracking, expectation: Expectation) -> bool:
    return _accelerates(after, expectation) or _explodes(after, expectation)


def _accelerates(after: Tracking, expectation: Expectation) -> bool:
    """Whether the error kept growing faster under a steady setpoint, as it does when the controller pushes it on."""
    width = max(1.0, expectation.period / RUNAWAY_BLOCKS)
    error = after.means("error", width)
    if len(error) < RUNAWAY_RUN + 3:
        return False
    free = (after.means("active", width) > 0.5) & (after.means("saturated", width) < 0.5)
    rise = np.diff(error)
    steady = np.abs(np.diff(after.means("setpoint", width))) < STEADY_SETPOINT * np.abs(rise)
    visible = np.abs(rise) > VISIBLE_RISE * after.noise / np.sqrt(width)
    pushed = steady & visible & free[1:] & (rise * error[1:] > 0)
    accelerating = pushed[1:] & (rise[1:] * rise[:-1] > RUNAWAY_GROWTH * rise[:-1] ** 2)
    limited = after.means("saturated", width)[2:] > 0
    short = sliding_window_view(accelerating[:-1], RUNAWAY_RUN).all(axis=1) & limited[RUNAWAY_RUN:]
    return bool(short.any()) or _has_run(accelerating, LONG_RUNAWAY)


def _explodes(after: Tracking, expectation: Expectation) -> bool:
    """Whether the error multiplied too fast for a sine to fit it, with no output limit to stop it."""
    size = block_means(np.abs(after.error), max(2.0, expectation.period / EXPLOSION_BLOCKS), after.start)
    multiplies = size[1:] > EXPLOSION_GROWTH * np.maximum(size[:-1], after.resolution)
    return _has_run(multiplies, EXPLOSION_BLOCKS)


def _has_run(flags: Flags, length: int) -> bool:
    return len(flags) >= length and bool(sliding_window_view(flags, length).all(axis=1).any())
