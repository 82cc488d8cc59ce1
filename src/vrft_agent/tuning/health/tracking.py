"""The rows in which a controller was at work, and how far it was from its setpoint."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from vrft_agent.tuning.terms.data import LARGEST_VALUE, Array, Flags, LoopData, at_limit, opened_rows

FLOAT32_PRECISION = 1e-6  # PLCs compute in single precision, so smaller relative changes are rounding.


@dataclass(frozen=True, eq=False)
class Tracking:
    """`good` rows have u and y. `active` rows are good, in automatic and have a setpoint; `saturated` ones are active.

    `error` (r - y) and `setpoint` (r less its first value) are bridged by straight lines outside the active rows.
    `resolution` is the smallest change of y that means anything.
    `start` is the number of the first row in a longer record, whose blocks `means` keeps to.
    """

    good: Flags
    active: Flags
    saturated: Flags
    error: Array
    setpoint: Array
    resolution: float = 0.0
    start: int = 0
    _integrals: dict[str, Array] = field(default_factory=dict)

    @cached_property
    def noise(self) -> float:
        """The standard deviation of white noise on the error, from its second differences. At least `resolution`."""
        curvature = np.abs(np.diff(self.error[self.active], 2))
        median_of_unit_noise = 0.6745 * np.sqrt(6)
        return max(self.resolution, float(np.median(curvature) / median_of_unit_noise) if len(curvature) else 0.0)

    def means(self, signal: Literal["error", "setpoint", "active", "saturated"], width: float) -> Array:
        """The `block_means` of one signal. Its integral is kept, since many widths are tried."""
        return _block_means(self._integral(signal), width, self.start)

    def error_means(self, widths: Array, starts: Array) -> tuple[Array, NDArray[np.intp]]:
        """The error's `means` at each width from its start on, end to end, and the number of the width for each."""
        firsts = np.ceil(np.maximum(starts, self.start) / widths)
        counts = np.maximum(np.floor((self.start + len(self.error)) / widths) + 1 - firsts, 0).astype(np.intp)
        owners = np.repeat(np.arange(len(widths)), counts)
        blocks = np.arange(len(owners)) + (firsts - np.cumsum(counts) + counts)[owners]
        sums = np.diff(_at(self._integral("error"), blocks * widths[owners] - self.start))
        within = owners[1:] == owners[:-1]
        return (sums / widths[owners[1:]])[within], owners[1:][within]

    def _integral(self, signal: str) -> Array:
        if signal not in self._integrals:
            self._integrals[signal] = _integral(getattr(self, signal))
        return self._integrals[signal]

    def whatever_the_setpoint(self) -> "Tracking":
        """For a loop whose setpoint is another's output. That swings with the cascade, and so excuses no swing."""
        return replace(self, setpoint=np.zeros(len(self.setpoint)), _integrals={})

    def since(self, row: int) -> "Tracking":
        """From that row of the longer record on."""
        if row <= self.start:
            return self
        rows = slice(row - self.start, None)
        flags = self.good[rows], self.active[rows], self.saturated[rows]
        return Tracking(*flags, self.error[rows], self.setpoint[rows], self.resolution, row)


def track(data: LoopData, output_limits: tuple[float, float] | None, start: int = 0) -> Tracking:
    """Without a setpoint there is no error, so no row is active."""
    setpoint = np.full(len(data), np.nan) if data.r is None else data.r
    good = (np.abs(data.u) < LARGEST_VALUE) & (np.abs(data.y) < LARGEST_VALUE)
    active = good & (np.abs(setpoint) < LARGEST_VALUE)
    if data.auto is not None:
        active &= data.auto > 0.5
    saturated = active & (at_limit(data.u, output_limits) | opened_rows(data))
    if not active.any():
        return Tracking(good, active, saturated, np.zeros(len(data)), np.zeros(len(data)), start=start)
    rows, y, r = np.flatnonzero(active), data.y[active], setpoint[active]
    every_row = np.arange(len(data))
    error, setpoint = np.interp(every_row, rows, r - y), np.interp(every_row, rows, r - r[0])
    return Tracking(good, active, saturated, error, setpoint, _resolution(y), start)


def block_means(values: Array | Flags, width: float, start: int = 0) -> Array:
    """The means of consecutive blocks of `width` samples, which need not be a whole number.

    The blocks are counted from `start` samples before the first value, and only whole ones are given.
    """
    return _block_means(_integral(values), width, start)


def _integral(values: Array | Flags) -> Array:
    """Padded with a last value, so that an edge at the very end has a neighbour."""
    return np.cumsum(np.concatenate([[0.0], values, [0.0]]))


def _block_means(integral: Array, width: float, start: int) -> Array:
    edges = np.arange(math.ceil(start / width), int((start + len(integral) - 2) / width) + 1) * width - start
    at_edges = _at(integral, edges)
    means: Array = (at_edges[1:] - at_edges[:-1]) / width
    return means


def _at(integral: Array, edges: Array) -> Array:
    rows = edges.astype(int)
    values: Array = integral[rows] + (edges - rows) * (integral[rows + 1] - integral[rows])
    return values


def _resolution(y: Array) -> float:
    steps = np.diff(np.unique(y))
    smallest = float(steps.min()) if len(steps) else 0.0
    return max(smallest, FLOAT32_PRECISION * float(np.median(np.abs(y))))
