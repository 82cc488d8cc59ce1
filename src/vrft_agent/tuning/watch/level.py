"""Judges an averaging level by the room that it was given."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from vrft_agent.tuning.health.tracking import Tracking
from vrft_agent.tuning.terms.wording import number_text

# So many rows in a row must lie outside, so that no spike counts.
_ROWS = 10


class Room:
    """Follows how far a level goes beyond the range that its setpoint has covered."""

    def __init__(self, max_deviation: float) -> None:
        self.max_deviation, self.furthest, self._was_inside = max_deviation, 0.0, False

    def take(self, recent: Tracking) -> None:
        """A level that is outside from the start owes that to the old gains, until it has come back."""
        if not recent.active.any():
            return
        level = recent.setpoint - recent.error
        beyond = np.maximum(level - recent.setpoint.max(), recent.setpoint.min() - level).clip(0)
        lasting = sliding_window_view(np.r_[np.zeros(_ROWS), beyond * recent.active], _ROWS).min(axis=1)
        inside = np.flatnonzero(recent.active & (beyond <= self.max_deviation))
        if self._was_inside or len(inside):
            # Rows before the first that is inside have been counted already, or do not count.
            first = int(inside[0]) if len(inside) else 0
            self.furthest, self._was_inside = max(self.furthest, float(lasting[first + 1 :].max(initial=0))), True

    def exceeded_in(self, other: Tracking) -> bool:
        """In other rows, which do not count here."""
        return bool(np.any(np.abs(other.error[other.active]) > self.max_deviation))

    @property
    def exceeded(self) -> bool:
        return self.furthest > self.max_deviation

    @property
    def sentence(self) -> str:
        went = number_text(self.furthest, 2)
        return f"The level went {went} from its setpoint, where {self.max_deviation:g} is allowed."
