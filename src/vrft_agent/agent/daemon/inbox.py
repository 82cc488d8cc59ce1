"""Holds what the PLCs report until the database takes it, in bounded memory."""

import math
import threading
from collections import deque
from collections.abc import Callable, Collection, Mapping, Sequence, Set
from dataclasses import dataclass, field
from typing import NamedTuple

from vrft_agent.agent.daemon.metrics import Meters
from vrft_agent.agent.loops.bumps import CALM_ROWS
from vrft_agent.agent.loops.cascades import Cascades
from vrft_agent.agent.loops.live import LiveLoop
from vrft_agent.agent.loops.signals import Collected
from vrft_agent.clock import Clock
from vrft_agent.connectors.opcua.events import Event, Gains, Gap, Quality, Row
from vrft_agent.storage.samples import row_layout

# About 60 MB, or ten minutes of 500 loops at 1 s. Beyond it rows are dropped, and recorded as a gap.
CAPACITY = 300_000
# A link counts its rows' times on from its first. One that is this many seconds, and two ticks, from the host's clock
# is not late: that clock has been set since.
CLOCK_SLACK = 120.0

Listener = Callable[[Event], None]


class Tick(NamedTuple):
    """One packed row. After a break, `gap` names its cause and `missing` counts the ticks lost, or is 0 if unknown.

    `gains` is what the gain tags held, and `host_time` is as in a `Row`.
    """

    loop: str
    time: float
    data: bytes
    gap: str | None = None
    missing: int = 0
    gains: Mapping[str, float] | None = None
    host_time: float | None = None


@dataclass(slots=True)
class _Stream:
    gap: str | None = "restart"
    last_time: float | None = None
    gains_known: bool = True
    gains: Gains | None = None
    gains_waiting: Gains | None = None
    broken: bool = False
    recent: deque[Row] = field(default_factory=lambda: deque(maxlen=CALM_ROWS))


class Inbox:
    """The event loop calls `put`, which never waits for the database; the recorder calls `peek`, then `discard`."""

    def __init__(self, clock: Clock, loops: Mapping[str, Collected], meters: Meters, capacity: int = CAPACITY) -> None:
        self._meters, self._capacity, self._clock = meters, capacity, clock
        self._streams: dict[str, _Stream] = {}
        self._items: deque[Tick | Gains] = deque()
        self._lock = threading.Lock()
        self._listeners: dict[str, list[Listener]] = {}
        self._cascades = Cascades()
        self.adopt(loops, loops.keys())

    def adopt(self, loops: Mapping[str, Collected], starting: Set[str]) -> None:
        """Take events of these loops and signals from now on. Those that are `starting` begin as after a restart."""
        for name in [name for name in self._listeners if name in starting or name not in loops]:
            self._tell(Gap(name, self._clock.now(), "stopped"))
        self._loops = loops
        self._cascades.adopt({name: loop for name, loop in loops.items() if isinstance(loop, LiveLoop)})
        self._streams = {
            name: _Stream(gains_known=not loop.has_gain_tags) if name in starting else self._streams[name]
            for name, loop in loops.items()
        }

    def listen(self, listener: Listener, names: Collection[str]) -> None:
        """From now on it hears each event of these loops and signals as it comes, and those of no others."""
        for name in {*self._listeners, *names}:
            others = [each for each in self._listeners.pop(name, ()) if each != listener]
            if listeners := [*others, listener] if name in names else others:
                self._listeners[name] = listeners

    def _tell(self, event: Event) -> None:
        for listener in self._listeners.get(event.loop, ()):
            listener(event)

    def put(self, event: Event) -> None:
        stream, event = self._streams[event.loop], self._cascades.marked(event)
        self._tell(event)
        if isinstance(event, Gap):
            self._break(event.loop, event.cause)
        elif isinstance(event, Gains):
            stream.gains_known = not any(map(math.isnan, event.values.values()))
            if stream.gains_known and event.values:
                stream.gains_waiting, stream.gains = _briefly(stream, event), event
        if stream.gains_waiting and self._append(stream.gains_waiting):
            stream.gains_waiting = None
        if isinstance(event, Row):
            self._put_row(stream, event)

    def flowing(self, loop: str) -> bool:
        """Whether the last that was heard of the loop is a good row."""
        stream = self._streams.get(loop)  # a reload may have taken a writer's partner away
        return stream is not None and stream.gap is None and not stream.broken

    def recent(self, loop: str) -> Sequence[Row]:
        """The last few good rows since the last break. For the event loop only."""
        return list(self._streams[loop].recent) if self.flowing(loop) else []

    def peek(self, limit: int) -> Sequence[Tick | Gains]:
        with self._lock:
            return [item for item, _ in zip(self._items, range(limit), strict=False)]

    def discard(self, count: int) -> None:
        with self._lock:
            for _ in range(count):
                self._items.popleft()

    def _put_row(self, stream: _Stream, row: Row) -> None:
        if not stream.gains_known:  # rows under an unknown C0 would mislead a design
            self._break(row.loop, "tag_fault")
            return
        loop, missing, now = self._loops[row.loop], 0, self._clock.now()
        if stream.gap not in (None, "clock_jump") and stream.last_time is not None:
            missing = max(0, round((row.time - stream.last_time) / loop.sample_time) - 1)
        values = (row.r, row.u, row.y, row.auto, row.quality, *[row.feedforward] * loop.has_feedforward)
        data = row_layout(loop.has_feedforward).pack(*values)
        moment = row.time if abs(row.time - now) < CLOCK_SLACK + 2 * loop.sample_time else now
        gains = stream.gains.values if stream.gains else None
        tick = Tick(row.loop, moment, data, stream.gap, missing, gains, row.host_time)
        if stream.gains_waiting or not self._append(tick):
            self._meters.dropped_samples.inc()
            self._break(row.loop, "storage")
            return
        stream.gap, stream.last_time = None, row.time
        flawed = row.quality is not Quality.GOOD  # asking for one flag takes much longer
        bad = flawed and Quality.BAD_VALUE in row.quality
        if bad:
            self._count_gap(row.loop)
        else:
            stream.broken = False
            if not (flawed and Quality.MISSED_SCAN in row.quality):
                stream.recent.append(row)
        if (meters := self._meters.loops.get(row.loop)) is None:  # a signal
            return
        if not bad:
            meters.samples.inc()
            meters.last_sample.set(now)
        if missing or bad:
            meters.gap_samples.inc(missing + bad)

    def _break(self, loop: str, cause: str) -> None:
        stream = self._streams[loop]
        stream.gap = cause if cause == "clock_jump" else stream.gap or cause
        if stream.last_time is not None:
            self._count_gap(loop)

    def _count_gap(self, loop: str) -> None:
        self._streams[loop].recent.clear()
        if not self._streams[loop].broken:
            self._streams[loop].broken = True
            if meters := self._meters.loops.get(loop):
                meters.gaps.inc()

    def _append(self, item: Tick | Gains) -> bool:
        with self._lock:
            room = len(self._items) < self._capacity
            if room:
                self._items.append(item)
            return room


def _briefly(stream: _Stream, gains: Gains) -> Gains:
    """Without what is known of the tags already, if only the values moved. A schedule is then quick to store."""
    last = stream.gains
    if last is None or stream.gains_waiting or last.values == gains.values:
        return gains
    same_tags = (last.types, last.namespaces) == (gains.types, gains.namespaces)
    return Gains(gains.loop, gains.time, gains.values) if same_tags else gains
