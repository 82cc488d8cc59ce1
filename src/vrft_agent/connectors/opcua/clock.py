"""Relates a loop's timestamps to the agent's clock, whatever the PLC's clock shows and however it drifts."""

from collections import deque

MEMORY = 8  # messages; a stall holds up only one or two, so at least one of these came promptly
STALE = 60.0  # seconds without a timestamp, after which the clocks may have drifted by more than a message's delay


class SourceClock:
    """A loop's time: its timestamps, shifted once so that they start at the agent's time of day.

    Between timestamps it runs on by the monotonic clock of the arrivals. All times are seconds.
    """

    def __init__(self, time_of_day: float, arrival: float) -> None:
        self.newest = time_of_day
        self.shift: float | None = None
        self._offsets = deque([time_of_day - arrival], maxlen=MEMORY)
        self._fresh = self._offsets.copy()

    def at(self, arrival: float) -> float:
        """The loop's time by the last message. A change arrives after it was stamped, so this is never ahead."""
        return arrival + self._offsets[-1]

    def expected(self, arrival: float) -> float:
        """The loop's time by the promptest of the last few messages."""
        return arrival + max(self._offsets)

    def age(self, time: float, now: float) -> float:
        """How long ago the loop's `time` was. `now` is by the monotonic clock."""
        return now + max(self._fresh) - time

    def set(self, first: float, last: float, arrival: float) -> None:
        """Fix the shift by the first and last timestamps of the first message that has any."""
        self.shift = self.at(arrival) - last
        self.newest = first + self.shift

    def advance(self, time: float, arrival: float) -> None:
        if time - self.newest > STALE:
            self._fresh.clear()
        self.newest = time
        self._offsets.append(time - arrival)
        self._fresh.append(time - arrival)
