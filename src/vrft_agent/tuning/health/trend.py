"""A few means of each batch. End to end they show a swing that is too slow for any one batch."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from vrft_agent.tuning.health.cycles import HALF, MIN_ACTIVE, fit_cycles, trial_periods
from vrft_agent.tuning.health.figures import Health, Oscillation
from vrft_agent.tuning.health.oscillation import FEWEST_CYCLES, SHORT_PERIOD
from vrft_agent.tuning.health.tracking import block_means, track
from vrft_agent.tuning.terms.data import Array, LoopData

MEANS = 32  # Of a batch: about six to a cycle of the slowest swing that the batch shows by itself.
COUNTS = 999  # For the largest mean error. Whole numbers take half the room to store.

_WINDOWS = round(2 * FEWEST_CYCLES) - 1  # In a train of that many cycles.


@dataclass(frozen=True)
class Trend:
    """Means over `step` seconds each, from the time `start` on.

    `errors` are in `unit`s of y, and None where the loop was not in control or was upset by a partner's test.
    `setpoints` holds a single value if that did not move. `ripple` is the root mean square of the error about its
    means, and `span` the range of the means of y, in any mode.
    """

    start: float
    step: float
    unit: float
    errors: Sequence[int | None]
    setpoints: Sequence[float]
    ripple: float
    span: float


def trend_of(data: LoopData, start: float, sample_time: float) -> Trend | None:
    """None without good data."""
    tracking, count = track(data, None), min(MEANS, len(data))
    if not tracking.good.any():
        return None
    width, every_row = len(data) / count, np.arange(len(data))

    def means(values: Array) -> Array:
        return block_means(np.append(values, 0.0), width)[:count]  # the extra row keeps rounding from losing a block

    undisturbed = tracking.active if data.upset is None else tracking.active & ~(data.upset > 0)
    errors, in_control = means(tracking.error), means(undisturbed.astype(float)) >= MIN_ACTIVE
    unit = _rounded(np.abs(errors).max() / COUNTS) or 1.0
    about = (tracking.error - errors[(every_row / width).astype(int)])[tracking.active]
    first = data.r[tracking.active][0] if data.r is not None and len(about) else 0.0
    setpoints = [float(f"{first + value:.7g}") for value in means(tracking.setpoint)]
    return Trend(
        start=start,
        step=width * sample_time,
        unit=unit,
        errors=[round(error / unit) if known else None for error, known in zip(errors, in_control, strict=True)],
        setpoints=setpoints if len(set(setpoints)) > 1 else setpoints[:1],
        ripple=_rounded(np.sqrt(np.mean(about**2))) if len(about) else 0.0,
        span=_rounded(np.ptp(means(np.interp(every_row, every_row[tracking.good], data.y[tracking.good])))),
    )


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")


class Joined(NamedTuple):
    """Trends on one grid of time, `step` seconds apart from `start` on. NaN is where none has the loop in control."""

    start: float
    step: float
    setpoint: Array
    error: Array


def joined(trends: Sequence[Trend]) -> Joined:
    """`trends` come oldest first, and the grid ends with the last."""
    step = float(np.median([trend.step for trend in trends]))
    points = np.hstack([_points(trend) for trend in trends])
    grid = points[0, -1] - step * np.arange(MEANS * (len(trends) + 1))[::-1]
    overtaken = points[0] > np.minimum.accumulate(points[0, ::-1])[::-1]  # the clock has been set back since
    times, *signals = points[:, np.isfinite(points[2]) & ~overtaken]
    if not len(times):
        return Joined(float(grid[0]), step, *np.full((2, len(grid)), np.nan))
    nearest = times[np.interp(grid, times, np.arange(len(times))).round().astype(int)]
    setpoint, error = (np.where(np.abs(nearest - grid) <= step, np.interp(grid, times, x), np.nan) for x in signals)
    return Joined(float(grid[0]), step, setpoint, error)


def _points(trend: Trend) -> Array:
    """A row each of times, setpoints and errors."""
    times = trend.start + trend.step * (np.arange(len(trend.errors)) + 0.5)
    errors = trend.unit * np.array(trend.errors, float)
    return np.array([times, np.broadcast_to(trend.setpoints, len(times)), errors])


def with_slow_swing(health: Health, trends: Sequence[Trend]) -> Health:
    """The health of the last of these batches, with a swing that runs up to its end unless it shows a larger one."""
    slow, own = _slow_swing(trends) if len(trends) > 1 else None, health.oscillation
    if slow is None or (own and own.amplitude >= slow.amplitude):
        return health
    return replace(health, oscillation=slow, stiction=health.stiction if health.valve else None)


def _slow_swing(trends: Sequence[Trend]) -> Oscillation | None:
    """Means bring out the faintest cyclic load. One that is lost in the ripple of the rows does the loop no harm."""
    _, step, setpoint, error = joined(trends)
    tracking, rows = track(LoopData(r=setpoint, u=np.zeros(len(error)), y=setpoint - error), None), len(error)
    found, largest = None, float(np.median([trend.ripple for trend in trends]))
    for period in trial_periods(SHORT_PERIOD, rows / FEWEST_CYCLES).tolist():
        cycles = fit_cycles(tracking.since(rows - math.ceil((FEWEST_CYCLES + 1) * period)), period)
        trains = cycles.sustained(_WINDOWS)
        trains = trains[trains[:, -1] >= len(cycles.fundamental) - HALF]
        if len(trains) and (amplitude := float(np.median(cycles.amplitude(trains)))) > largest:
            found, largest = Oscillation(cycles.true_period(trains) * step, amplitude, 1.0), amplitude
    return found
