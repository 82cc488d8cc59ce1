"""The terms of a PID's velocity form, which is linear in the gains, and the operations on signals that they need."""

import numpy as np

from vrft_agent.tuning.numerics.polynomials import DIFFERENCE, filtered
from vrft_agent.tuning.screening.sensor_faults import held
from vrft_agent.tuning.terms.controller import Pid
from vrft_agent.tuning.terms.data import Array


def shifted(x: Array, rows: int) -> Array:
    """`x` delayed by `rows`, which may be negative, with NaN where nothing is known."""
    padding = np.full(abs(rows), np.nan)
    return np.concatenate([padding, x, padding])[abs(rows) - rows :][: len(x)]


def change(x: Array) -> Array:
    return x - shifted(x, 1)


def derivative_lag(stated: Pid | None, sample_time: float) -> float | None:
    """The time constant of the derivative's filter in samples, and None without a derivative."""
    return max(stated.derivative_lag / sample_time, 1e-9) if stated is not None and stated.td else None


def columns_of(r: Array, y: Array, lag: float | None) -> Array:
    """What multiplies kp, kp (b - 1), ki Ts and, with a derivative's `lag`, kd / Ts and kd (c - 1) / Ts."""
    columns = [change(r - y), change(r), r - y]
    if lag is not None:
        for x in (r - y, r):
            whole = held(x)
            columns.append(change(filtered(DIFFERENCE, [1 + lag, -lag], whole - whole[0]) + 0 * change(x)))
    return np.array(columns)


def is_aliased(error: Array) -> bool:
    """Whether the error changes between rows by more than its size, so that the rows do not show its integral."""
    slope = change(error)
    known = np.isfinite(slope)
    return bool(known.any() and np.var(slope[known]) > np.var(error[known]))
