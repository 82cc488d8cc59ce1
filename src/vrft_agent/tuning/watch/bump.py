"""Measures the jump of the output at a change of gains: the part of its move that the PID law does not explain."""

import numpy as np

from vrft_agent.tuning.terms.controller import Pid
from vrft_agent.tuning.terms.data import Array, LoopData, at_limit
from vrft_agent.tuning.watch.judgement import Bump

ROWS_BEFORE = 100  # They show how often the block scans and how closely it follows the law.
SLACK = 3  # Scans by which a block may use new gains before or after its tags show them.
LONGEST_SCAN = 10  # Rows. An output that rests for longer is taken to be at rest, not waiting for its block.
ABOVE_USUAL = 5.0  # Times the median by which a row's move misses the law.


def measure_bump(
    data: LoopData,
    change: slice,
    gains: tuple[Pid, Pid],
    sample_time: float,
    output_limits: tuple[float, float] | None,
    *,
    predicted: float,
    allowed: float,
) -> Bump | None:
    """`change` holds the rows between the old `gains` and the new, which may be none.

    The bump is surprising if it is surely more than `allowed` outside the range from zero to the `predicted` one.
    None if the rows around the change are not all there, and in automatic.
    """
    scan = scan_rows(data.u[: change.start])
    first, stop = max(change.start - SLACK * scan, min(2, change.start)), change.stop + SLACK * scan
    if data.r is None or first < 2 or stop > len(data):
        return None
    around = slice(first - 1, stop)
    if not np.isfinite(data.r[around]).all() or (data.auto is not None and (data.auto[around] != 1).any()):
        return None
    rows = np.flatnonzero(np.isfinite(data.r + data.u + data.y)[:stop])
    earlier, window = rows[1:] < first, rows[1:] >= first
    if not earlier.any() or rows[-1] < change.stop:
        return None
    r, u, y = data.r[rows], data.u[rows], data.y[rows]
    moves = np.diff(u if data.feedforward is None else u - data.feedforward[rows])
    old, new = (_bumpless_moves(pid, r, y, sample_time) for pid in gains)
    law, largest = (old + new) / 2, np.maximum(np.abs(old), np.abs(new))
    jumps = np.cumsum((moves - law)[window])
    # Either set may have made a row's move, a limit may have cut it off, and u may be logged a row before or after y.
    limited = at_limit(u[1:], output_limits) | at_limit(u[:-1], output_limits)
    doubts = np.cumsum(np.where(limited, largest, np.abs(new - old) / 2)[window])
    # A block that scans slowly has yet to make the law's last moves, and holds a derivative's kick for longer.
    sums = [np.convolve(each, np.ones(count))[: len(each)] for each in (old, new) for count in range(1, scan + 1)]
    pending = np.abs(sums).max(axis=0) + np.append(largest[1:], 0.0) * ~limited
    doubts += np.maximum.accumulate(pending[window]) + pending[earlier][-1]
    doubts += ABOVE_USUAL * np.median(np.abs(moves - old)[earlier]) * max(1.0, abs(gains[1].kp / gains[0].kp))
    excess = np.abs(jumps - np.clip(jumps, min(predicted, 0.0), max(predicted, 0.0))) - doubts
    surprising = bool(excess.max() > allowed)
    return Bump(float(jumps[excess.argmax() if surprising else -1]), predicted, surprising)


def scan_rows(u: Array) -> int:
    """The rows from one scan of the block to the next."""
    moved = np.flatnonzero(np.diff(u))
    return min(round(float(np.median(np.diff(moved)))), LONGEST_SCAN) if len(moved) > 1 else LONGEST_SCAN


def _bumpless_moves(pid: Pid, r: Array, y: Array, sample_time: float) -> Array:
    """The velocity form: the change of the output from each row to the next."""
    slope, slopes = 0.0, [0.0]
    for change in np.diff(pid.derivative_weight * r - y):
        slope = (pid.derivative_lag * slope + pid.td * change) / (pid.derivative_lag + sample_time)
        slopes.append(slope)
    return np.asarray(pid.kp * np.diff(pid.setpoint_weight * r - y + slopes) + pid.ki * sample_time * (r - y)[1:])
