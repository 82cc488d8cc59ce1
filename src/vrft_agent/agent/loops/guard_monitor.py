"""The guards' part in starting and aborting a test, and how much of their room it used. No I/O, and no clock."""

import math
from collections import deque
from collections.abc import Iterable, Sequence
from statistics import fmean, pstdev

from vrft_agent.agent.loops.guards import NOISE_REACH, Band, Guard, range_text
from vrft_agent.agent.loops.live import LiveLoop
from vrft_agent.agent.loops.row_checks import at_limit, report_delay
from vrft_agent.connectors.opcua.events import NOT_IN_AUTOMATIC, Event, Gap, Quality, Row
from vrft_agent.tuning.terms.experiment import Use
from vrft_agent.tuning.terms.wording import number_text

# The most and the fewest rows that show where a guard rests.
REST_ROWS, FEWEST_ROWS = 30, 5
# At most this share of a band's room is put down to noise, since a few rows at rest may have caught an upset.
MOST_NOISE = 0.5


class _Gauge:
    """How much of one band's room is used, from 0 within the noise at rest to 1 at an edge."""

    def __init__(self, band: Band, rows: Sequence[Row]) -> None:
        values = [band.value(row) for row in rows]
        self.band, self._rest, self._noise = band, fmean(values), pstdev(values)
        self._low, self._high = band.around(self._rest, self._noise)
        self._peak = self._sum = self._weight = 0.0
        self._rows = 0

    def breach(self, row: Row) -> str | None:
        """It takes note of the row too."""
        value = self.band.value(row)
        self._rows += 1
        self._sum, self._weight = self._sum + self._rows * (value - self._rest), self._weight + self._rows
        self._peak = max(self._peak, self._share(value - self._rest, NOISE_REACH * self._noise))
        if self._low <= value <= self._high:
            return None
        moved = f"from {number_text(self._rest, 4)} to {number_text(value, 4)}"
        return f"went {moved}, out of its band of {range_text((self._low, self._high))} ({self.band.key})."

    @property
    def use(self) -> Use:
        """Moves up and down cancel in a mean. One that weighs each row by its time is 2/3 of a steady drift's end."""
        end = 1.5 * self._sum / self._weight if self._weight else 0.0
        return Use(round(self._peak, 3), round(min(self._share(end, self._noise), self._peak), 3))

    def _share(self, deviation: float, noise: float) -> float:
        room = self._high - self._rest if deviation > 0 else self._rest - self._low
        noise = min(noise, MOST_NOISE * room)
        return max(abs(deviation) - noise, 0.0) / (room - noise) if room > 0 else float(bool(deviation))


class GuardMonitor:
    """Hears one guard's events while a test waits, and from `begin` on judges them.

    `rows` are the last good ones before it was made, and `heard_at` is when the last of them came.
    """

    def __init__(self, guard: Guard, rows: Iterable[Row], heard_at: float) -> None:
        self.guard, self._rows, self._heard_at = guard, deque(rows, maxlen=REST_ROWS), heard_at
        self._loop = guard.source.config if isinstance(guard.source, LiveLoop) else None
        self._delay = report_delay(guard.source.sample_time)
        self._gauges: list[_Gauge] = []
        self._in_control = False
        self._size = 0.0

    def unrest(self, now: float) -> str | None:
        """What a test waits for."""
        guard, rows = self.guard, self._rows
        if len(rows) < FEWEST_ROWS or self.silence(now):
            return f"good data from {guard.name}, which it guards"
        modes = {row.auto == 1 for row in rows}
        may_be_manual = guard.sees_measurement or guard.relation == "outer"
        if guard.relation and modes != {True} and not (may_be_manual and modes == {False}):
            return f"its partner {guard.name} to be in automatic, or to have a band in test.guards"
        size = max(abs(row.u) for row in rows)
        if guard.relation and self._loop and any(row.auto == 1 and at_limit(row.u, self._loop, size) for row in rows):
            return f"the output of its partner {guard.name} to leave its limit"
        return guard.not_well_inside(rows)

    def begin(self) -> None:
        """Only once `unrest` has found nothing to wait for."""
        self._gauges = [_Gauge(band, self._rows) for band in self._bands()]
        self._in_control = bool(self.guard.relation) and self._rows[-1].auto == 1
        self._size = max(abs(row.u) for row in self._rows)

    def _bands(self) -> list[Band]:
        """In manual the output is a person's."""
        return [band for band in self.guard.bands if band.quantity != "output" or self._rows[-1].auto == 1]

    def hear(self, event: Event, now: float) -> str | None:
        """Why the event would abort a test that has begun."""
        name = self.guard.name
        if isinstance(event, Gap):
            self._rows.clear()
            return f"The data of {name} broke off ({event.cause.replace('_', ' ')})."
        if not isinstance(event, Row):
            return None
        if flaw := self._flaw(event):
            self._rows.clear()
            return f"{name} {flaw}."
        if Quality.MISSED_SCAN in event.quality:
            return None
        self._rows.append(event)
        self._heard_at = now
        breaches = [(gauge.band.quantity, gauge.breach(event)) for gauge in self._gauges]
        if self._in_control and event.auto != 1:
            if self.guard.relation == "inner":  # as the outer loop's own next row would say
                return f"The cascade opened: its inner loop {name} {NOT_IN_AUTOMATIC}."
            return f"Its partner {name} left automatic."
        if self._in_control and self._loop and at_limit(event.u, self._loop, self._size):
            return f"The output of its partner {name} reached its limit, at {number_text(event.u, 4)}."
        return next((f"The {quantity} of {name} {breach}" for quantity, breach in breaches if breach), None)

    def _flaw(self, row: Row) -> str | None:
        """Without a heartbeat, a loop that lies still cannot be told from a stopped one."""
        missing = Quality.MISSED_SCAN not in row.quality and not math.isfinite(row.y)
        if Quality.BAD_VALUE in row.quality or missing:
            return "gave a bad value"
        beats = self._loop and self._loop.tags and self._loop.tags.heartbeat
        return "gives no sign of life" if beats and Quality.UNPROVEN in row.quality else None

    def silence(self, now: float) -> str | None:
        return f"The data of {self.guard.name} stopped coming." if now - self._heard_at > self._delay else None

    @property
    def use(self) -> Use:
        """Of the band that has the least room left."""
        uses = [Use(0.0, 0.0), *(gauge.use for gauge in self._gauges)]
        return Use(max(use.peak for use in uses), max(use.drift for use in uses))
