"""Which rows hold a valid output and measurement, and for the others, why not."""

from typing import get_args

import numpy as np

from vrft_agent.tuning.screening import sensor_faults
from vrft_agent.tuning.terms.data import LARGEST_VALUE, Array, Flags
from vrft_agent.tuning.terms.stretch import MIN_STRETCH, runs
from vrft_agent.tuning.terms.verdict import Mask, MaskCause

# Holes up to this many rows are interpolated, so that a lone bad sample does not split a stretch.
_BRIDGED = 3
# The controller is judged on this many of its runs; more add time and no insight.
_MAX_SCANS = 20_000

_CAUSES: tuple[MaskCause, ...] = get_args(MaskCause)


class Causes:
    """For each row, the first cause found for leaving it out."""

    def __init__(self, rows: int) -> None:
        self._codes = np.full(rows, -1, np.int8)

    @property
    def valid(self) -> Flags:
        return self._codes < 0

    def mark(self, flags: Flags, cause: MaskCause) -> None:
        self._codes[flags & self.valid] = _CAUSES.index(cause)

    def rows(self, *causes: MaskCause) -> Flags:
        return np.isin(self._codes, [_CAUSES.index(cause) for cause in causes])

    def masks(self) -> tuple[Mask, ...]:
        found = [Mask(start, stop, cause) for cause in _CAUSES for start, stop in runs(self.rows(cause))]
        return tuple(sorted(found, key=lambda mask: mask.start))


def finite(x: Array) -> Array:
    return np.where(np.abs(x) < LARGEST_VALUE, x, np.nan)


def plausible(r: Array, u: Array, y: Array, causes: Causes) -> tuple[Array, Array, Array]:
    """The signals, with NaN for every value that cannot be real."""
    r, u, y = map(finite, (r, u, y))
    causes.mark(np.isnan(r + u + y), "missing")
    # A far setpoint is real if the measurement went there too, so the two are judged together.
    both, u = (np.where(sensor_faults.sentinels(x), np.nan, x) for x in (np.r_[r, y], u))
    r, y = np.split(both, 2)
    in_r, in_u, in_y = (sensor_faults.spikes(x) for x in (r, u, y))
    # A kick in u is real when the controller had cause for it; a pulse in r is real when u answered it.
    provoked = np.convolve(in_y | (np.diff(sensor_faults.held(r), prepend=np.nan) != 0), np.ones(5))[1:][: len(u)] > 0
    r, u = np.where(in_r & ~in_u, np.nan, r), np.where(in_u & ~provoked, np.nan, u)
    y = np.where(in_y, np.nan, y)
    causes.mark(np.isnan(r + u + y), "spike")
    causes.mark(sensor_faults.frozen(y, u), "frozen")
    return r, u, y


def bridged(signals: Array, causes: Causes) -> Array:
    """`signals`, one a row, with short holes interpolated and NaN throughout every other row that is left out."""
    signals = signals.copy()
    broken = ~causes.valid | np.isnan(signals).any(axis=0)
    repairable = causes.rows("missing", "spike", "open_cascade") | causes.valid
    usual = np.quantile(np.nan_to_num(np.abs(np.diff(signals))), 0.9, axis=1)
    for start, stop in runs(broken):
        inside = start > 0 and stop < len(broken) and stop - start <= _BRIDGED and repairable[start:stop].all()
        if inside and _continues(signals[:, start - 1 : stop + 1], usual):
            line = np.linspace(signals[:, start - 1], signals[:, stop], stop - start + 2)[1:-1].T
            signals[:, start:stop] = np.where(np.isnan(signals[:, start:stop]), line, signals[:, start:stop])
        else:
            signals[:, start:stop] = np.nan
    return signals


def _continues(hole: Array, usual: Array) -> bool:
    """A row that is wholly unknown may separate unrelated data, unless no signal moves much more than `usual`."""
    steady = np.abs(hole[:, -1] - hole[:, 0]) <= _BRIDGED * hole.shape[1] * usual
    return bool(np.isfinite(hole).any(axis=0).all() or steady.all())


def long_runs(known: Flags, causes: Causes) -> list[tuple[int, int]]:
    """The runs of `known` that are long enough to use. The others are marked."""
    short = np.zeros(len(known), bool)
    for start, stop in runs(known):
        short[start:stop] = stop - start < MIN_STRETCH
    causes.mark(short, "too_short")
    return runs(known & ~short)


def most_excited(r: Array, usable: Flags, period: float = 1.0) -> slice:
    """The window that holds the most setpoint movement, and failing that the most usable rows.

    The controller runs once in `period` rows.
    """
    rows = round(_MAX_SCANS * period)
    if len(r) <= rows:
        return slice(None)
    r = sensor_faults.held(r)
    moves = np.abs(np.diff(r, prepend=r[0])) * usable
    worth = np.cumsum(np.roll(moves, rows // 2) + moves) / (moves.sum() or 1) + np.cumsum(usable) / rows
    start = int(np.argmax(worth[rows:] - worth[:-rows]))
    return slice(start, start + rows)
