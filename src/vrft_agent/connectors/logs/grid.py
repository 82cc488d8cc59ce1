"""Puts the signals on one uniform grid. The measurement's own times decide it; a gap becomes rows of NaN."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vrft_agent.connectors.logs.records import BLANK, STEPPED, Integers, LogOptions, Notes, Rows, Track, counted
from vrft_agent.connectors.logs.source import MAX_ROWS
from vrft_agent.errors import InputError
from vrft_agent.tuning.terms.data import Array, Flags

# A step within this share of a sample of a whole number of samples is on the beat.
JITTER = 0.3
# A log is regular when this share of its steps is.
REGULAR = 0.95
# Heavier jitter is still only jitter if runs of this many rows keep the beat to within this part of a sample.
RUN, RUN_DRIFT = 10, 0.9
# The configured sample time may differ from the log's by this share; the integral gain is off by as much.
AGREEMENT = 0.03
# In an uneven log, a step this many times the usual one is a gap, and nothing is interpolated across it.
GAP = 4.0
# A signal with values on less than this share of the rows is recorded only when it changes.
SPARSE = 0.5
# A longer gap tells the design nothing more, and would only cost memory.
LONGEST_GAP = 10_000


@dataclass(frozen=True, eq=False)
class _Grid:
    """The row of the grid that each of the measurement's times falls on: a whole number unless the log is uneven."""

    times: Array
    rows: Array
    sample_time: float
    regular: bool

    def __len__(self) -> int:
        return int(self.rows[-1] + 1e-6) + 1

    def place(self, times: Array) -> Array:
        outside = times - np.clip(times, self.times[0], self.times[-1])
        return np.asarray(np.interp(times, self.times, self.rows) + outside / self.sample_time)


def on_grid(tracks: Sequence[Track], options: LogOptions, notes: Notes) -> Rows:
    grid = _grid(_beat(next(track for track in tracks if "y" in track.signals)), options, notes)
    signals, loads = {}, {}
    for track in tracks:
        for role, values in track.signals.items():
            given = values != BLANK
            if given.any():
                signals[role] = _resampled(role, grid.place(track.times[given]), values[given], grid, notes)
        for name, values in track.loads.items():
            given = values != BLANK
            if given.any():
                loads[name] = _resampled_load(grid.place(track.times[given]), values[given], grid)
    present = _nearest(grid.rows, np.ones(len(grid.rows)), grid) if grid.regular else signals["y"]
    for values in (*signals.values(), *loads.values()):
        values[np.isnan(present)] = np.nan
    return Rows(signals, loads, grid.sample_time, np.interp(np.arange(len(grid)), grid.rows, grid.times))


def wrong_sample_time(measured: float, sample_time: float) -> InputError:
    return InputError(
        f"the rows are {measured:.4g} s apart, but the configuration says sample_time = {sample_time:g}; correct "
        'or remove that key. If the times are not in seconds, give their unit, as in log_time_unit = "ms".'
    )


def _beat(track: Track) -> Array:
    """The times of the measurement. Where other tags' rows lie between its own, those do not count."""
    given = track.signals["y"] != BLANK
    return track.times if given.mean() > 1 - SPARSE / 2 else track.times[given]


def _grid(times: Array, options: LogOptions, notes: Notes) -> _Grid:
    steps = np.diff(times)
    if not steps.size:
        if options.sample_time is None:
            raise InputError("the log has one time only; export a longer period.")
        return _Grid(times, np.zeros(1), options.sample_time, regular=True)
    usual = float(np.quantile(steps, 0.5, method="lower"))
    counts = _whole_steps(steps, usual)
    measured = usual if counts is None else _mean_step(steps[counts == 1])
    sample_time = options.sample_time or (measured if counts is not None else float(f"{usual:.2g}"))
    if abs(np.log(measured / sample_time)) > (np.log(2) if counts is None else AGREEMENT):
        raise wrong_sample_time(measured, sample_time)
    gaps = steps > GAP * usual if counts is None else counts > 1
    spans = steps / sample_time if counts is None else counts
    if counts is None:
        notes.append(f"The times are uneven, so u and y were interpolated every {sample_time:g} s, except over gaps.")
    if gaps.any():
        longest = max(2 * GAP + 1, min(LONGEST_GAP, MAX_ROWS // gaps.sum()))
        shortened = f"; those over {longest:,.0f} rows were shortened to that" if spans.max() > longest else ""
        missing = (steps[gaps] - sample_time).sum()
        notes.append(f"The log has {counted(gaps.sum(), 'gap')}, {missing:,.6g} s in all{shortened}.")
        spans = np.minimum(spans, longest)
    return _Grid(times, np.r_[0, np.cumsum(spans)], sample_time, regular=counts is not None)


def _whole_steps(steps: Array, usual: float) -> Array | None:
    """How many samples each step spans, or None if the log keeps no beat."""
    beats = steps / steps[steps < 1.5 * usual].mean()
    counts = np.round(beats)
    on_beat = (np.abs(beats - counts) < JITTER) & (counts > 0)
    if on_beat.mean() < REGULAR or not (counts == 1).any():
        return _loose_steps(steps, steps < 2 * usual)
    # Steps of 1, 2, 1, 2 s are a sample time of 1.5 s on a clock that counts whole seconds.
    if np.mean(counts == 2) > 1 / RUN and (loose := _loose_steps(steps, counts <= 2)) is not None:
        return loose
    # A row off the beat must not shift the rest, so its two steps are rounded together.
    offsets = np.cumsum(np.where(on_beat, 0, beats - counts))
    return np.asarray(np.maximum(counts + np.diff(np.round(np.r_[0, offsets])), 0))


def _loose_steps(steps: Array, single: Flags) -> Array | None:
    """Count each `single` step as one sample, if runs of rows then keep the beat."""
    beats = steps / steps[single].mean()
    counts = np.where(single, 1, np.round(beats))
    drift = np.cumsum(beats - counts)
    steady = len(drift) > 2 * RUN and np.mean(np.abs(drift[RUN:] - drift[:-RUN]) < RUN_DRIFT) > (1 + REGULAR) / 2
    return counts if steady and (counts == 1).any() else None


def _mean_step(steps: Array) -> float:
    """The mean, with no more digits than its scatter supports."""
    mean = float(steps.mean())
    doubt = min(3 * steps.std() / np.sqrt(len(steps)), AGREEMENT * mean / 2) + 1e-9 * mean
    return next(rounded for digits in range(1, 18) if abs((rounded := float(f"{mean:.{digits}g}")) - mean) <= doubt)


def _resampled(role: str, rows: Array, values: Array, grid: _Grid, notes: Notes) -> Array:
    spacing = np.diff(rows)
    repeats = np.sum((spacing < 1.5) & (np.diff(values) == 0))  # a record of changes has none
    sparse = role != "y" and len(rows) < SPARSE * len(grid.rows) and repeats < SPARSE * len(rows)
    if role == "u" and RUN < len(rows) < len(grid.rows) / 1.5 and spacing.std() < JITTER * (spacing.mean() - 1):
        raise InputError(
            f"the output is logged every {spacing.mean() * grid.sample_time:.3g} s but the measurement every "
            f"{grid.sample_time:g} s; export both at the same interval."
        )
    if sparse:
        notes.append(f"{role} is logged only now and then, so each value was held until the next.")
    if sparse or (role in STEPPED and not grid.regular):
        return _held_on(rows, values, grid)
    return _sampled(rows, values, grid)


def _resampled_load(rows: Array, values: Array, grid: _Grid) -> Array:
    """One that is logged more slowly than the loop, or only when it changes, is held. Any other has holes."""
    spacing = np.diff(rows)
    sparse = len(rows) <= RUN or np.mean(spacing > 1.5) > 1 / RUN
    return _held_on(rows, values, grid) if sparse else _sampled(rows, values, grid)


def _held_on(rows: Array, values: Array, grid: _Grid) -> Array:
    return held(np.round(rows) if grid.regular else rows - 1e-6, values, np.arange(len(grid), dtype=float))


def _sampled(rows: Array, values: Array, grid: _Grid) -> Array:
    return _nearest(rows - _phase(rows), values, grid) if grid.regular else _interpolated(rows, values, grid)


def _phase(rows: Array) -> float:
    """How far a signal's own beat is from the grid's. Near a half, jitter would send each value to either row."""
    return float(np.angle(np.exp(2j * np.pi * rows).sum()) / (2 * np.pi))


def _nearest(rows: Array, values: Array, grid: _Grid) -> Array:
    ticks: Integers = np.round(np.clip(rows, -1, len(grid))).astype(np.int64)
    worst_first = np.argsort(-np.abs(rows - ticks), kind="stable")
    inside = worst_first[(ticks[worst_first] >= 0) & (ticks[worst_first] < len(grid))]
    result = np.full(len(grid), np.nan)
    result[ticks[inside]] = values[inside]  # of two values for one row, the nearer is written last
    return result


def held(times: Array, values: Array, ticks: Array) -> Array:
    """The latest value at each tick."""
    return np.asarray(np.r_[np.nan, values][np.searchsorted(times, ticks, side="right")])


def _interpolated(rows: Array, values: Array, grid: _Grid) -> Array:
    ticks = np.arange(len(grid))
    result = np.interp(ticks, rows, values, left=np.nan, right=np.nan)
    widths = np.r_[0, np.diff(rows), 0][np.searchsorted(rows, ticks)]
    result[widths > GAP * np.quantile(np.diff(grid.rows), 0.5, method="lower")] = np.nan
    return np.asarray(result)
