"""The PID block as it runs: what lies between the logged setpoint and measurement, and the law that it computes."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from vrft_agent.tuning.numerics.polynomials import filtered
from vrft_agent.tuning.screening.law_terms import change, shifted
from vrft_agent.tuning.screening.sensor_faults import held
from vrft_agent.tuning.terms.data import Array

Rows = NDArray[np.intp]


@dataclass(frozen=True)
class Block:
    """The block runs once in `period` rows, which need not be a whole number, and holds its output in between.

    `skew` gives the rows by which r and y must be delayed to line up with the u that was computed from them. Where it
    varies, y's is the commonest and may be `slip` rows more; `allowance` is then the most by which the log is off.
    Each of `late_steps` gives the row in which the block saw a step of r, and the row that shows it after the skew.
    `filter_lag` is the time constant of a filter on y, in rows.

    Errors within `dead_band` count as zero. A larger one counts less the band, or in full if the band `jumps`.
    `derivative_lag` is that of the derivative's filter, in runs of the block.
    """

    period: float = 1.0
    skew: tuple[int, int] = (0, 0)
    slip: int = 0
    allowance: int = 0
    late_steps: tuple[tuple[int, int], ...] = ()
    filter_lag: float = 0.0
    dead_band: float = 0.0
    jumps: bool = False
    derivative_lag: float | None = None

    @property
    def time_invariant_and_linear(self) -> bool:
        return self.period == 1 and not self.dead_band

    @property
    def dead_time(self) -> int:
        """The rows by which y is delayed for the design, beyond the skew.

        A hold delays by half its period on average. But a sampled integrator bears only the gain that it would bear
        behind a dead time of pi / 4 periods, so that is allowed for, less the half row that the log's own hold shows.
        """
        return self.slip + round(math.pi / 4 * self.period - 0.5)

    def lined_up(self, r: Array, y: Array) -> tuple[Array, Array]:
        """The setpoint and the measurement as they reached the block."""
        r = shifted(r, self.skew[0])
        for seen, logged in self.late_steps:
            r[seen:logged] = r[logged]
        if self.filter_lag:
            whole = held(y)
            y = whole[0] + filtered([1.0], [1 + self.filter_lag, -self.filter_lag], whole - whole[0]) + 0 * y
        return r, shifted(y, self.skew[1])

    def as_read(self, r: Array, y: Array, scans: Rows | slice) -> tuple[Array, Array]:
        """The setpoint and the measurement on which the law acted in the rows `scans`."""
        r, y = (x[scans] for x in self.lined_up(r, y))
        return self.past_dead_band(r, y), y

    def past_dead_band(self, r: Array, y: Array) -> Array:
        """The setpoint that would leave the same error without the dead band."""
        if not self.dead_band:
            return r
        error = r - y
        within = np.clip(error, -self.dead_band, self.dead_band)
        return np.asarray(r - (within * (within == error) if self.jumps else within))

    def scans(self, u: Array) -> Rows:
        """The rows that follow a run of the block: those in which `u` moved, and evenly spaced ones where it rested."""
        if self.period == 1 or not len(moved := moved_rows(u)):
            return np.arange(len(u))
        before, after = moved[0] // self.period, (len(u) - 1 - moved[-1]) // self.period
        known = np.r_[moved[0] - before * self.period, moved, moved[-1] + after * self.period]
        counts = np.cumsum(np.r_[0, before, np.maximum(np.round(np.diff(moved) / self.period), 1), after])
        return np.round(np.interp(np.arange(counts[-1] + 1), counts, known)).astype(np.intp)


def latest_scan(scans: Rows, length: int) -> Rows:
    """For each of so many rows, the number of the latest of the `scans`. Rows before the first one take that."""
    return np.maximum(np.cumsum(np.bincount(scans, minlength=length)) - 1, 0)


def moved_rows(u: Array) -> Rows:
    return np.flatnonzero(np.abs(change(u)) > 0)
