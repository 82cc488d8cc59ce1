"""What set the output in each row: one of the loop's tunings, or else a person or a limit."""

import math
from dataclasses import dataclass, replace

import numpy as np

from vrft_agent.errors import InputError
from vrft_agent.tuning.numerics.law import Law
from vrft_agent.tuning.screening import sensor_faults
from vrft_agent.tuning.screening.block import Block, Rows, latest_scan
from vrft_agent.tuning.screening.controller_check import ControllerCheck, check_controller, law_residual
from vrft_agent.tuning.screening.gain_regression import MIN_ROWS
from vrft_agent.tuning.screening.pid_regression import last_retuning
from vrft_agent.tuning.terms.controller import Controller, Pid
from vrft_agent.tuning.terms.data import Array, Flags, LoopData
from vrft_agent.tuning.terms.stretch import runs

# The latest tunings that are told apart. Rows under still earlier ones are left out.
_MAX_TUNINGS = 6
# Logged gains are the same when they agree to this share, as they do after rounding for a log.
_SAME_GAIN = 0.005
# A smaller share of the output's range is rounding.
_ROUNDING = 1e-4
# A limit shows where the output fell this many times further short of the law than it usually strays.
_CLIPPED = 5.0
# The output ignored the controller if it rested this long, while asked to cover this share of its range.
_RESTED, _IGNORED = 7, 0.02
# Windows of this many rows are another controller's when the law fails in them, and only in them, by these factors.
_WINDOW, _LAW_FAILS, _STANDS_OUT = 100, 0.5, 10.0


@dataclass(frozen=True, eq=False)
class TuningPeriod:
    """The `rows` that one tuning controlled. `stated` is None where only the data tell its gains."""

    rows: Flags
    stated: Controller | None
    check: ControllerCheck

    @property
    def controller(self) -> Controller | None:
        """As the data show it, and failing that as stated."""
        return self.check.suggested or self.stated


def tuning_periods(
    data: LoopData, automatic: Flags, stated: Controller | None, sample_time: float
) -> list[TuningPeriod]:
    """Today's tuning first, then the earlier ones that the gain columns, or else the output's own moves, show."""

    def period(rows: Flags, gains: Controller | None) -> TuningPeriod:
        return TuningPeriod(rows, gains, check_controller(replace(data, auto=rows.astype(float)), gains, sample_time))

    if data.kp is not None and (logged := _logged_tunings(data, automatic, stated)):
        (rows, latest), *earlier = logged
        if stated is None or _alike(stated, latest):
            return [period(rows, stated or latest), *(period(*pair) for pair in earlier)]
        # The log ends under other gains than those stated, so it can say nothing in their favour.
        return [TuningPeriod(rows, stated, ControllerCheck(False, latest))]
    whole = period(automatic, stated)
    if isinstance(stated, Pid | None) and (change := _retuning(data, automatic, whole.check.block)):
        late = np.arange(len(data)) >= change[1]
        today, before = period(automatic & late, stated), period(automatic & (np.arange(len(data)) < change[0]), None)
        if today.check.faithful and before.check.faithful and not _alike(today.controller, before.controller, 0.1):
            return [today, before]
    return [whole]


def _retuning(data: LoopData, automatic: Flags, block: Block) -> tuple[int, int] | None:
    assert data.r is not None
    u = np.where(automatic, data.u, np.nan)
    scans = block.scans(u)
    r, y = block.as_read(data.r, data.y, scans)
    found = last_retuning(r, u[scans], y, block.derivative_lag)
    return found and (int(scans[found[0]]), int(scans[found[1]]))


def _logged_tunings(data: LoopData, automatic: Flags, stated: Controller | None) -> list[tuple[Flags, Pid]]:
    """The latest first. A gain without a column, the weights and the filter are as stated."""
    template = stated if isinstance(stated, Pid) else Pid(1.0, math.inf)
    columns = {name: values for name in ("kp", "ti", "td") if (values := getattr(data, name)) is not None}
    left = ~np.isnan(list(columns.values())).any(axis=0)
    found: list[tuple[Flags, Pid]] = []
    for _ in range(_MAX_TUNINGS):
        if not left.any():
            break
        gains = {name: float(values[np.flatnonzero(left)[-1]]) for name, values in columns.items()}
        same = left & np.all([np.isclose(columns[name], gains[name], _SAME_GAIN, 0) for name in gains], axis=0)
        left &= ~same
        try:
            tuning = replace(template, **gains)
        except InputError:
            continue
        if not found or (same & automatic).sum() >= MIN_ROWS:
            found.append((same & automatic, tuning))
    return found


def _alike(first: Controller | None, second: Controller | None, share: float = 4 * _SAME_GAIN) -> bool:
    if not (isinstance(first, Pid) and isinstance(second, Pid)):
        return False
    return all(math.isclose(getattr(first, gain), getattr(second, gain), rel_tol=share) for gain in ("kp", "ki", "td"))


def find_regimes(
    signals: Array, block: Block, scans: Rows, laws: list[tuple[Flags, Law]], manual: Flags, limited: Flags
) -> tuple[Array, Flags, Flags]:
    """For each row the index of its law or NaN, whether it is in manual, and whether it is at a limit.

    They are judged in the rows `scans`, in which the block ran, and the `laws` are at that rate.
    """
    r, u, y, output = signals[:, scans]
    regime, by_hand, clipped = np.full(len(u), np.nan), manual[scans], limited[scans]
    for index, (controlled, law) in enumerate(laws):
        if (rows := controlled[scans]).any():
            residual = law_residual(block.past_dead_band(r, y), u, y, law, rows)
            clipped = clipped | _undeclared_limits(output, residual, rows)
            by_hand = by_hand | (_undeclared_manual(r, output, y, residual, rows) & ~clipped)
            regime[rows & ~_foreign(u, residual, rows & ~by_hand & ~clipped)] = index
    latest = latest_scan(scans, len(manual))
    return regime[latest], manual | by_hand[latest], limited | clipped[latest]


def _undeclared_limits(output: Array, residual: Array, rows: Flags) -> Flags:
    """Where the output, or its rate, stopped at one extreme several times although the law asked for more."""
    found, moves = np.zeros(len(output), bool), np.nan_to_num(np.diff(output, prepend=np.nan))
    least = _CLIPPED * np.median(np.abs(residual[rows])) + _ROUNDING * np.ptp(output[rows])
    for signal in (output, -output, moves, -moves):
        there = rows & (signal >= signal[rows].max() - _ROUNDING * np.ptp(signal[rows]))
        if there.sum() > 2 and np.abs(residual[there]).mean() > least:
            found |= there
    return found


def _undeclared_manual(r: Array, output: Array, y: Array, residual: Array, rows: Flags) -> Flags:
    """Where the output rested against the law's wishes, or the setpoint followed a moving measurement."""
    found, moves = np.zeros(len(output), bool), np.abs(np.nan_to_num(np.diff(output, prepend=np.nan)))
    span = np.ptp(output[rows])
    least = _IGNORED * span + 3 * np.min(moves[moves > 0], initial=span)
    for start, stop in sensor_faults.holds(output):
        if stop - start >= _RESTED:
            found[start:stop] = np.ptp(np.cumsum(residual[start + 1 : stop])) > least
    for start, stop in runs((r == y) | (r == np.roll(y, 1))):
        if stop - start >= _RESTED and np.count_nonzero(np.diff(y[start:stop])) > 1:
            found[start:stop] = True
    return found & rows


def _foreign(u: Array, residual: Array, rows: Flags) -> Flags:
    """Windows in which something else, such as an override, moved the output."""
    whole, moves = len(u) // _WINDOW * _WINDOW, np.nan_to_num(np.diff(u, prepend=np.nan))
    failure, movement = (np.median((rows * np.abs(x))[:whole].reshape(-1, _WINDOW), 1) for x in (residual, moves))
    if not movement.any():
        return np.zeros(len(u), bool)
    ordinary = max(_STANDS_OUT * np.quantile(failure[movement > 0], 0.25), _ROUNDING * np.ptp(u[np.isfinite(u)]))
    windows = np.repeat((failure > _LAW_FAILS * movement) & (failure > ordinary), _WINDOW)
    return np.asarray(np.pad(windows, (0, len(u) - whole)) & rows)
