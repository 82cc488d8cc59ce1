"""Remembers what a watch has seen of the measurement, and counts the rows in which it was alive."""

import math
from dataclasses import replace

import numpy as np

from vrft_agent.tuning.health.tracking import FROZEN_ROWS, Tracking
from vrft_agent.tuning.terms.data import Array, Flags

# A coarse sensor holds a reading while u creeps. It is frozen at this many times its longest hold before the change.
ABOVE_OLD_HOLD = 2


class Sensor:
    """A hold is a run of active rows with one reading. One that lasts too long while u moves is frozen.

    `before` holds the readings from before the change. Until the sensor has moved since then, they do not excuse it.
    """

    def __init__(self, before: Array) -> None:
        changes = np.flatnonzero(np.diff(before, prepend=np.nan, append=np.nan))
        self._too_long = max(FROZEN_ROWS, ABOVE_OLD_HOLD * int(np.diff(changes).max(initial=0)))
        self._u = self._y = math.nan
        self._holds = self._counted_earlier = 0
        self._hold = np.zeros(3)  # the latest one's rows, those of them that count, and the moves of u in it
        self._frozen = False
        self._finest = math.inf

    @property
    def counted(self) -> int:
        """The rows that count toward the watch, without those of frozen holds."""
        return self._counted_earlier + (0 if self._frozen else int(self._hold[1]))

    def take(self, u: Array, y: Array, counts: Flags) -> None:
        """The active rows that are new, and which of them would count."""
        if not len(y):
            return
        changed, moved = np.diff(y, prepend=self._y) != 0, np.diff(u, prepend=self._u) != 0
        owners = np.cumsum(changed)
        holds = np.array([np.bincount(owners, weights) for weights in (None, counts, moved & ~changed)], float)
        holds[:, 0] += self._hold
        rows, counted, moves = holds
        is_first = self._holds + np.arange(len(rows)) == 1
        frozen = (moves > 0) & (rows >= np.where(is_first, FROZEN_ROWS, self._too_long))
        self._counted_earlier += int(counted[:-1][~frozen[:-1]].sum())
        self._u, self._y, self._holds = float(u[-1]), float(y[-1]), self._holds + int(owners[-1])
        self._hold, self._frozen = holds[:, -1].copy(), bool(frozen[-1])

    def complete(self, recent: Tracking, y: Array) -> Tracking:
        """Recent rows that hold a single reading show neither how coarse the sensor is, nor whether it is frozen."""
        if recent.active.any() and np.ptp(y[recent.active]) > 0:
            self._finest = min(self._finest, recent.resolution)
        resolution = self._finest if self._finest < math.inf else 0.0
        return replace(recent, frozen=self._frozen, resolution=max(recent.resolution, resolution))
