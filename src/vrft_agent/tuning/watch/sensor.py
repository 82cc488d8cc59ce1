"""Remembers what a watch has seen of the measurement, and counts the rows in which it was alive."""

import math
from dataclasses import replace

import numpy as np

from vrft_agent.tuning.health.tracking import Tracking
from vrft_agent.tuning.screening.sensor_faults import FROZEN_ROWS, hold_lengths, longest_sound_hold
from vrft_agent.tuning.terms.data import Array, Flags

# The sensor's ordinary hold is judged on this many of its latest ones.
REMEMBERED_HOLDS = 1000


class Sensor:
    """A hold is a run of active rows with one reading. One that outlasts the earlier ones while u moves is `frozen`.

    `before` holds the readings from before the change. Their last hold may be a frozen one, and so excuses nothing.
    """

    def __init__(self, before: Array) -> None:
        self._lengths = hold_lengths(before)[:-1][-REMEMBERED_HOLDS:].astype(float)
        self._u = self._y = math.nan
        self._counted_earlier = 0
        self._hold = np.zeros(3)  # the latest one's rows, those of them that count, and the moves of u in it
        self.frozen = self._in_doubt = False
        self._finest = math.inf

    @property
    def counted(self) -> int:
        """The rows that count toward the watch, without frozen holds, and without a long one until it has ended."""
        return self._counted_earlier + (0 if self._in_doubt else int(self._hold[1]))

    def take(self, u: Array, y: Array, counts: Flags) -> None:
        """The active rows that are new, and which of them would count."""
        if not len(y):
            return
        changed, moved = np.diff(y, prepend=self._y) != 0, np.diff(u, prepend=self._u) != 0
        owners = np.cumsum(changed)
        holds = np.array([np.bincount(owners, weights) for weights in (None, counts, moved & ~changed)], float)
        holds[:, 0] += self._hold
        rows, counted, moves = holds
        lengths = np.r_[self._lengths, rows[:-1]]
        frozen = (moves > 0) & (rows >= FROZEN_ROWS)
        self._in_doubt = bool(frozen[-1])
        for hold in np.flatnonzero(frozen):
            earlier = lengths[: len(self._lengths) + hold]
            frozen[hold] = rows[hold] > longest_sound_hold(earlier[earlier > 0][-REMEMBERED_HOLDS:])
        self._lengths = lengths[lengths > 0][-REMEMBERED_HOLDS:]
        self._counted_earlier += int(counted[:-1][~frozen[:-1]].sum())
        self._u, self._y = float(u[-1]), float(y[-1])
        self._hold, self.frozen = holds[:, -1].copy(), bool(frozen[-1])

    def complete(self, recent: Tracking, y: Array) -> Tracking:
        """Recent rows that hold a single reading do not show how coarse the sensor is."""
        if recent.active.any() and np.ptp(y[recent.active]) > 0:
            self._finest = min(self._finest, recent.resolution)
        resolution = self._finest if self._finest < math.inf else 0.0
        return replace(recent, resolution=max(recent.resolution, resolution))
