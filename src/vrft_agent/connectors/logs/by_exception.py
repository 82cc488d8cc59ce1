"""Rebuilds a historian's raw export, in which each tag has a record only where it departed from its course."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vrft_agent.connectors.logs.grid import GAP, JITTER, LONGEST_GAP, REGULAR, held, wrong_sample_time
from vrft_agent.connectors.logs.records import BLANK, STEPPED, LogOptions, Notes, Rows, Track, counted
from vrft_agent.connectors.logs.source import MAX_ROWS
from vrft_agent.errors import InputError
from vrft_agent.tuning.terms.data import Array, Flags

# Rows that were lost take u and y together. Where this share of their records stand alone, each has its own times.
OWN_TIMES = 0.25
# While a loop moves fast, the historian keeps nearly every scan, so the shortest steps of this share show the scan.
SHORTEST = 0.1
# Compression may thin a tag out this much even then. A sample_time further off, as by 60, is a slip of units.
THINNING = 30.0
# A dead band makes a record each time that the value has moved by the same amount. Most moves then lie within this
# factor of their median; those between the corners that a swinging door keeps have any size.
SAME_MOVE, MOST = 1.3, 0.7


@dataclass(frozen=True, eq=False)
class _Record:
    times: Array
    values: Array


def is_by_exception(tracks: Sequence[Track]) -> bool:
    """Whether the measurement keeps no beat, and the output has times of its own."""
    records = _records(tracks)
    u, y = records["u"].times, records["y"].times
    if min(len(u), len(y)) < 2 or np.array_equal(u, y):
        return False
    steps = np.diff(y)
    if np.mean(np.abs(steps / np.median(steps) - 1) < JITTER) >= REGULAR:
        return False
    reach = _scan(u, y) / 2
    on_the_beat = np.quantile(steps, REGULAR) < 2 * np.median(steps)  # however heavy the jitter
    return not on_the_beat and bool(np.mean(np.r_[_apart(u, y), _apart(y, u)] > reach) > OWN_TIMES)


def rebuilt(tracks: Sequence[Track], options: LogOptions, notes: Notes) -> Rows:
    """Over the time that the measurement covers."""
    records = _records(tracks)
    u, y = records["u"], records["y"]
    scan = _scan(u.times, y.times)
    sample_time = options.sample_time or float(f"{scan:.2g}")
    if not 1 / THINNING < scan / sample_time < THINNING:
        raise wrong_sample_time(scan, sample_time)
    ticks, in_gap = _ticks(u, y, sample_time, notes)
    dead_band = _has_dead_band(y, scan)

    def sampled(record: _Record, *, stepped: bool = False) -> Array:
        if dead_band or stepped:
            return np.where(in_gap, np.nan, held(record.times, record.values, ticks + JITTER * sample_time))
        return np.where(in_gap, np.nan, np.interp(ticks, record.times, record.values, left=np.nan))

    signals = {role: sampled(record, stepped=role in STEPPED) for role, record in records.items()}
    loads = {name: sampled(record) for name, record in _records(tracks, of_loads=True).items()}
    notes.append(
        f"Each tag has times of its own, as in a historian's raw export. Rows were made every {sample_time:g} s from "
        f"{len(y.times):,} values of y and {len(u.times):,} of u, "
        f"{'each held until the next' if dead_band else 'joined by straight lines'}."
    )
    return Rows(signals, loads, sample_time, np.maximum.accumulate(ticks))


def _records(tracks: Sequence[Track], *, of_loads: bool = False) -> dict[str, _Record]:
    return {
        role: _Record(track.times[given], values[given])
        for track in tracks
        for role, values in (track.loads if of_loads else track.signals).items()
        if (given := values != BLANK).any()
    }


def _scan(u: Array, y: Array) -> float:
    return min(float(np.quantile(np.diff(times), SHORTEST, method="lower")) for times in (u, y))


def _apart(times: Array, others: Array) -> Array:
    """How far each time is from the nearest of the others."""
    after = np.clip(np.searchsorted(others, times), 1, len(others) - 1)
    return np.asarray(np.minimum(np.abs(others[after] - times), np.abs(others[after - 1] - times)))


def _has_dead_band(y: _Record, scan: float) -> bool:
    """Judged on the measurement, which cannot jump, over steps in which the historian did leave scans out."""
    moves = np.abs(np.diff(y.values))[np.diff(y.times) > 2.5 * scan]
    moves = moves[moves > 0]
    return bool(moves.size and np.mean(np.abs(np.log(moves / np.median(moves))) < np.log(SAME_MOVE)) > MOST)


def _ticks(u: _Record, y: _Record, sample_time: float, notes: Notes) -> tuple[Array, Flags]:
    """The times of the rows, and which of them stand for an outage.

    A quiet loop leaves no records either. A silence is an outage if it is far longer than the others and the
    measurement comes back elsewhere, or if it is too long to be worth its rows.
    """
    times = np.union1d(y.times, u.times[(y.times[0] < u.times) & (u.times < y.times[-1])])
    silences, moves = np.diff(times), np.abs(np.diff(np.interp(times, y.times, y.values)))
    usual_move = np.median(np.nan_to_num(np.abs(np.diff(y.values))))
    unusual = (silences > GAP * np.quantile(np.diff(y.times), REGULAR, method="lower")) & (moves > GAP * usual_move)
    outages = np.flatnonzero(unusual | (silences > LONGEST_GAP * sample_time))
    if outages.size:
        notes.append(f"The log has {counted(outages.size, 'gap')}, {silences[outages].sum():,.6g} s in all.")
    starts, ends = times[np.r_[0, outages + 1]], times[np.r_[outages, -1]]
    counts = ((ends - starts) / sample_time + JITTER).astype(int) + 1
    if counts.sum() > MAX_ROWS:
        raise InputError(
            f"rows every {sample_time:g} s would be more than the limit of {MAX_ROWS:,}; export a shorter period, or "
            "give a longer sample_time."
        )
    lengths = counts + np.r_[np.minimum(silences[outages] / sample_time - 1, LONGEST_GAP).round().clip(1), 0]
    places = [np.arange(length) for length in lengths]
    return (
        np.concatenate([start + sample_time * rows for start, rows in zip(starts, places, strict=True)]),
        np.concatenate([rows >= count for count, rows in zip(counts, places, strict=True)]),
    )
