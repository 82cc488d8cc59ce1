"""Remembers what a watch has seen of the measurement."""

import math
from dataclasses import replace

import numpy as np

from vrft_agent.tuning.health.tracking import FROZEN_ROWS, Tracking
from vrft_agent.tuning.terms.data import Array


class Sensor:
    """Rows that hold a single reading show neither how coarse the sensor is, nor whether it has ever answered u."""

    def __init__(self) -> None:
        self._rows = 0
        self._lowest, self._highest = np.full(2, np.inf), np.full(2, -np.inf)  # of u and y
        self._finest = math.inf

    def complete(self, recent: Tracking, u: Array, y: Array, seen: int) -> Tracking:
        """`recent`, with the `frozen` and `resolution` that earlier rows add to it. Its rows from `seen` on are new."""
        signals = np.array([u, y])[:, recent.active]
        self._rows += int(recent.since(seen).active.sum())
        lowest, highest = signals.min(axis=1, initial=np.inf), signals.max(axis=1, initial=-np.inf)
        if lowest[1] < highest[1]:
            self._finest = min(self._finest, recent.resolution)
        self._lowest, self._highest = np.minimum(self._lowest, lowest), np.maximum(self._highest, highest)
        u_moved, y_moved = self._lowest < self._highest
        frozen = bool(self._rows >= FROZEN_ROWS and u_moved and not y_moved)
        resolution = self._finest if self._finest < math.inf else 0.0
        return replace(recent, frozen=recent.frozen or frozen, resolution=max(recent.resolution, resolution))
