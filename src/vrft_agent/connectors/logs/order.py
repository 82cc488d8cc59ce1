"""Puts the rows in the order in which they happened, one for each time."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace
from datetime import date, timedelta

import numpy as np

from vrft_agent.connectors.logs.records import BLANK, Integers, LogOptions, Notes, Track, counted
from vrft_agent.connectors.logs.times import DAY, HOUR
from vrft_agent.errors import InputError
from vrft_agent.tuning.terms.data import Array, Flags

# When more than this share of rows contradict another with the same time, the clock is too coarse for the data.
MAX_CLASHES = 0.2
# A file in which more steps than this run backward is unsorted, and not a few exports joined end to end.
UNSORTED = 0.1
# After sorting, this many rows squeezed between others mean that two recordings overlap.
MAX_SQUEEZED = 5
# Clocks go forward in these months, on a Sunday, no later than this hour.
SPRING_MONTHS, LATEST_CHANGE = (3, 4, 9, 10), 3


def in_order(tracks: Sequence[Track], options: LogOptions, notes: Notes) -> list[Track]:
    forward = [_oldest_first(track, notes) for track in tracks if track.signals]
    changes = [_clock_set_back(track) for track in forward]
    if len({int(change.sum()) for change in changes}) > 1:
        line = next(track.lines[1:][change][0] for track, change in zip(forward, changes, strict=True) if change.any())
        raise InputError(
            f"line {line}: the clock goes back an hour, as at the end of daylight saving, and not every tag shows "
            "where; export the log in UTC."
        )
    if changes[0].any():
        notes.append(f"The clock goes back an hour at line {forward[0].lines[1:][changes[0]][0]}; that was undone.")
    skipped = _hours_skipped(next(track for track in forward if "y" in track.signals), notes)

    def ordered(track: Track, change: Flags, notes: Notes) -> Track:
        hours = np.cumsum(np.r_[0, change])[: len(track.times)] - np.searchsorted(skipped, track.times, side="right")
        return _one_row_each(_sorted(replace(track, times=track.times + HOUR * hours), notes), options, notes)

    result = [ordered(track, change, notes) for track, change in zip(forward, changes, strict=True)]
    for track in (_oldest_first(track, []) for track in tracks if not track.signals):
        change = _clock_set_back(track)
        with contextlib.suppress(InputError):  # a load whose own times cannot be put in order is left out
            result += [ordered(track, change, [])] if change.sum() == changes[0].sum() else []
    return result


def _values(track: Track) -> Array:
    return np.array(list((track.signals or track.loads).values()))


def _usual_step(times: Array) -> float:
    steps = np.diff(times)
    return float(np.median(steps[steps > 0])) if (steps > 0).any() else math.nan


def _oldest_first(track: Track, notes: Notes) -> Track:
    steps = np.diff(track.times)
    if (steps < 0).sum() <= (steps > 0).sum():
        return track
    notes.append("The newest row came first, so the order was reversed.")
    return track.rows(slice(None, None, -1))


def _clock_set_back(track: Track) -> Flags:
    """The steps at which an hour starts over with new values. With the same values, it was only exported twice."""
    steps = np.diff(track.times)
    if not track.local or np.mean(steps < 0 if steps.size else 0) > UNSORTED:
        return np.zeros(steps.shape, dtype=bool)
    found: Flags = (steps < 0) & (steps + HOUR >= 0) & (steps + HOUR < 2.5 * _usual_step(track.times))
    values = _values(track)
    for at in np.flatnonzero(found) + 1:
        start = int(np.searchsorted(track.times[:at], track.times[at]))
        count = min(at - start, len(track.times) - at)
        earlier, later = values[:, start : start + count], values[:, at : at + count]
        found[at - 1] = not (np.array_equal(earlier, later, equal_nan=True) and (later != later[:, :1]).any())
    return found


def _hours_skipped(track: Track, notes: Notes) -> Array:
    """The starts of the hours that daylight saving left out. Any other missing hour stays a gap."""
    steps, skipped = np.diff(track.times), []
    usual = _usual_step(track.times)
    for at in np.flatnonzero(np.abs(steps - HOUR - usual) < usual / 2) if track.local and usual < HOUR / 2 else ():
        start = (track.times[at] // HOUR + 1) * HOUR
        day = date(1970, 1, 1) + timedelta(days=start // DAY)
        on_the_night = day.month in SPRING_MONTHS and day.isoweekday() == 7 and start % DAY <= LATEST_CHANGE * HOUR
        if on_the_night and track.times[at + 1] >= start + HOUR:
            notes.append(f"Daylight saving skips an hour at line {track.lines[at + 1]}; that was undone.")
            skipped.append(start)
    return np.sort(skipped)


def _sorted(track: Track, notes: Notes) -> Track:
    backward = np.flatnonzero(np.diff(track.times) < 0)
    if not backward.size:
        return track
    ordered = track.rows(np.argsort(track.times, kind="stable"))
    squeezed = (np.diff(ordered.times) < 0.55 * _usual_step(track.times)) & _differs(ordered)
    usual = np.mean(np.diff(track.times)[np.diff(track.times) >= 0] < 0.55 * _usual_step(track.times))
    if backward.size < UNSORTED * len(track.times) and squeezed.sum() > MAX_SQUEEZED + 2 * usual * len(track.times):
        raise InputError(
            f"line {track.lines[backward[0] + 1]}: the time goes back, and the rows after it overlap earlier ones with "
            "other values; keep one recording in the file, or export it in UTC."
        )
    notes.append("The rows were not in order of time, and were sorted.")
    return ordered


def _differs(track: Track) -> Flags:
    """For each row but the first, whether it gives a signal another value than the row before does."""
    values = _values(track)
    known = np.isfinite(values)
    return np.asarray(((values[:, 1:] != values[:, :-1]) & known[:, 1:] & known[:, :-1]).any(axis=0))


def _one_row_each(track: Track, options: LogOptions, notes: Notes) -> Track:
    """Rows with the same time are merged. Where they disagree, neither is believed."""
    repeats = np.diff(track.times) == 0
    if not repeats.any():
        return track
    clashes = repeats & _differs(track)
    starts = np.flatnonzero(np.r_[True, ~repeats])
    sizes = np.diff(np.r_[starts, len(track.times)])
    usual = _usual_step(track.times)
    coarse = clashes.any() and np.median(sizes) > 1
    if coarse and options.sample_time and abs(np.median(sizes) * options.sample_time / usual - 1) < 0.1:
        notes.append(f"The times are rounded to {usual:g} s, so rows that share one were spread by sample_time.")
        places = np.arange(len(track.times)) - np.repeat(starts, sizes)
        places[: sizes[0]] += max(0, round(usual / options.sample_time) - sizes[0])  # it began within the first step
        whole = np.repeat(np.r_[True, np.abs(sizes[1:-1] - np.median(sizes)) <= 1, True][: len(sizes)], sizes)
        spread = replace(track, times=track.times + places * options.sample_time).rows(whole)
        return _one_row_each(spread, replace(options, sample_time=None), notes)
    if clashes.sum() > MAX_CLASHES * len(track.times):
        raise InputError(
            f"line {track.lines[1:][clashes][0]} has the same time as another but other values, as do "
            f"{clashes.sum() - 1:,} more; export the times with seconds or their fractions, or give the true "
            "sample_time in the configuration."
        )
    signals = {role: _merged(values, starts) for role, values in track.signals.items()}
    loads = {name: _merged(values, starts) for name, values in track.loads.items()}
    disagreed = f"; {clashes.sum():,} of them disagreed and count as missing" if clashes.any() else ""
    notes.append(f"Merged {counted(repeats.sum(), 'row')} with a repeated time{disagreed}.")
    return replace(track.rows(starts), signals=signals, loads=loads)


def _merged(values: Array, starts: Integers) -> Array:
    low = np.minimum.reduceat(values, starts)
    high = np.maximum.reduceat(np.where(values == BLANK, -BLANK, values), starts)
    return np.where((low == high) | (low == BLANK), low, np.nan)
