"""Turns the changes of one loop's tags into rows, gaps and gain changes. No I/O: the feed gives it the time."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from vrft_agent.clock import Clock
from vrft_agent.connectors.opcua.clock import SourceClock
from vrft_agent.connectors.opcua.events import Event, Gains, Gap, GapCause, Quality, Row
from vrft_agent.connectors.opcua.grid import Change, Grid
from vrft_agent.connectors.opcua.identity import Identity
from vrft_agent.connectors.opcua.life import MIN_SILENCE, MISSED_SIGNS, Life
from vrft_agent.connectors.opcua.spec import LoopTags

JITTER = 0.25  # ticks by which a timestamp may be out of order or late before it matters
LIVE_SIGNALS = ("u", "y")  # the tags that must be shown to be alive in every row
REPORT_COVERS = 0.75  # ticks after its arrival for which a report speaks: its own tick, not the next
JUMP_TICKS = 1.5  # a timestamp further ahead than this, beyond the feed's latency, would fill a row with held values
MAX_DELAY = 60.0  # seconds; no session survives a longer delay, so an older timestamp is from another clock
STILL_TICKS = 10  # without a change of u or y, after which rows are unproven; a coarse sensor rests for a few
MAX_PATIENCE = 2.0  # seconds that a loop learns to wait for late data; anything later is a clock that was set back


class Sample(NamedTuple):
    """A tag's value as the server sent it: NaN where bad, with its timestamps where it has them."""

    role: str
    value: float
    source_time: float | None = None
    server_time: float | None = None


@dataclass(slots=True)
class _Stretch:
    """Consecutive rows, the first at `origin`. By role, `held` is the value in the last row, `floors` the time of the
    last change, and `proven` the last cut at which the value is known. `still` counts the rows since u or y moved.
    `lead` is the seconds by which the output's clock is ahead of the measurement's, where their arrivals show that.
    `beat` is the heartbeat's last interval, and `pauses` holds the times for which it stood unusually still."""

    clock: SourceClock
    grid: Grid
    held: dict[str, float]
    proven: dict[str, float]
    started: float
    floors: dict[str, float] = field(default_factory=dict)
    still: int = STILL_TICKS
    origin: float = 0.0
    rows: int = 0
    lead: float = 0.0
    beat: float = math.inf
    pauses: list[tuple[float, float]] = field(default_factory=list)

    def note_beat(self, moment: float) -> None:
        """Where messages come seldom, a short stop shows only afterwards, in the heartbeat's own timestamps."""
        last = self.floors.get("heartbeat", -math.inf)
        if moment - last > max(MIN_SILENCE, MISSED_SIGNS * max(self.beat, self.grid.period)):
            self.pauses.append((last, moment))
        self.beat = moment - last

    def paused(self, moment: float) -> bool:
        """Asked in order of time."""
        while self.pauses and self.pauses[0][1] <= moment:
            del self.pauses[0]
        return bool(self.pauses) and self.pauses[0][0] < moment

    def prove(self, role: str, until: float) -> None:
        if role in self.proven:
            self.proven[role] = max(self.proven[role], until)


def same(first: float, second: float) -> bool:
    return first == second or (math.isnan(first) and math.isnan(second))


class LoopStream:
    """One loop, across sessions. Times named `arrival` or `until` are readings of the monotonic clock.

    A row is given out only once u and y have each changed in it or after it, or the feed has vouched for them.
    A heartbeat must itself have changed in the row or after it, and so must a noisy loop's signals if it has none.
    Unless more is delivered, `advance` has nothing to do before `due`.
    """

    def __init__(self, tags: LoopTags, emit: Callable[[Event], None], clock: Clock) -> None:
        self.tags = tags
        self.problem: str | None = None
        self.latest: dict[str, Sample] = {}
        self.latency = 0.0
        self.due = -math.inf
        self.life = Life(tags)
        self.identity = Identity()
        self._emit, self._clock = emit, clock
        self._roles = len(tags.collected)
        self._patience = 0.0
        self._row_time = -math.inf
        self._stretch: _Stretch | None = None

    @property
    def period(self) -> float:
        return self._stretch.grid.period if self._stretch else self.tags.sample_time

    def deliver(self, samples: Iterable[Sample], arrival: float) -> None:
        """Take all that one message holds for this loop, each tag's samples oldest first."""
        changed, self.due = [], -math.inf
        for sample in samples:
            previous = self.latest.get(sample.role)
            self.latest[sample.role] = sample
            if previous and same(previous.value, sample.value):
                self.vouch(sample.role, arrival + REPORT_COVERS * self.tags.sample_time)
            elif previous:
                if sample.role in self.life.roles and not math.isnan(previous.value + sample.value):
                    self.life.sign(sample.role, arrival)
                stuck = sample.source_time == previous.source_time
                changed.append(sample._replace(source_time=None) if stuck else sample)
        if self._stretch and changed:
            self._place(self._stretch, changed, arrival)
        if not self._stretch and len(self.latest) == self._roles and not self.life.stopped:
            clock = SourceClock(self._clock.now() - (self._clock.monotonic() - arrival), arrival)
            held = {role: sample.value for role, sample in self.latest.items()}
            proven = dict.fromkeys((*self.tags.live_roles, *self.life.roles), -math.inf)
            self._stretch = _Stretch(clock, Grid(self.tags.sample_time, clock.newest), held, proven, arrival)

    def vouch(self, role: str, until: float) -> None:
        """Note that the tag's latest value is known to hold at `until`."""
        if self._stretch and role in LIVE_SIGNALS:
            self._stretch.prove(role, self._stretch.clock.at(until))

    def advance(self, until: float) -> None:
        """Give out the rows that are complete, now that all that was sampled before `until` has been delivered."""
        if stretch := self._stretch:
            self._close_ticks(stretch, stretch.clock.at(until - self._patience))
            silent_from = max(self.life.last, stretch.started) + self.life.patience
            self.due = stretch.grid.cut - stretch.clock.at(-self._patience)
            if until <= silent_from:
                self.due = min(self.due, silent_from)
            elif self.tags.heartbeat or stretch.grid.frozen:
                self.life.stopped = True
                self.interrupt("stopped", None)

    def distrust(self) -> None:
        """Give out no row of this stretch that is still open."""
        if self._stretch:
            self._stretch.proven = dict.fromkeys(self._stretch.proven, -math.inf)

    def interrupt(self, cause: GapCause, problem: str | None) -> None:
        """End the stretch of rows. The next delivery starts another."""
        stretch, self._stretch = self._stretch, None
        if stretch and stretch.rows:
            self._close_ticks(stretch, stretch.clock.newest)
            self._emit(Gap(self.tags.name, self._row_time + self.tags.sample_time, cause))
        self.problem = problem

    def stop(self, cause: GapCause, problem: str | None) -> None:
        """End the stretch and forget the values, which are no longer being reported."""
        self.interrupt(cause, problem)
        self.latest.clear()
        self.life.last = -math.inf

    def _place(self, stretch: _Stretch, samples: Sequence[Sample], arrival: float) -> None:
        """Put the samples on the grid. The measurement leads the clock, and the other tags must agree with it.

        An output that does not is on another clock, which one arrival sets for all tags that share it. Placed each by
        its own arrival, they would lag the measurement by up to a message, and so hide dead time.
        """
        clock = stretch.clock
        if clock.shift is None and (stamps := _stamps(samples, "y") or _stamps(samples, "u") or _stamps(samples, "r")):
            clock.set(stamps[0], stamps[-1], arrival)
        moments = [stamp + (clock.shift or 0.0) for stamp in _stamps(samples, "y")]
        previous, expected = clock.newest, clock.expected(arrival)
        for moment in moments:
            if not self._follows(stretch, moment, previous, expected):
                return
            previous, expected = moment, max(expected, moment)
        if moments:
            clock.advance(moments[-1], arrival)
        floors, now = stretch.floors, clock.at(arrival)
        earliest = max(stretch.grid.closed - JITTER * self.tags.sample_time, now - MAX_DELAY)
        latest = clock.expected(arrival) + self._reach
        if clock.shift is not None and (outputs := _stamps(samples, "u")):
            newest = outputs[-1] + clock.shift
            if not max(earliest, stretch.grid.cut - self._reach) <= newest - stretch.lead <= latest:
                stretch.lead = newest - now
        for sample in samples:
            lead = 0.0 if sample.role == "y" else stretch.lead
            moment, quality = _moment(sample, clock.shift, lead, now, (earliest, latest))
            if sample.role == "heartbeat" and not quality & Quality.ARRIVAL_TIME:
                stretch.note_beat(moment)
            floors[sample.role] = max(moment, floors.get(sample.role, moment))
            stretch.prove(sample.role, floors[sample.role] + self.tags.sample_time)
            if sample.role != "heartbeat":
                stretch.grid.add(Change(floors[sample.role], sample.role, sample.value, quality))

    def _follows(self, stretch: _Stretch, moment: float, previous: float, expected: float) -> bool:
        """Whether a measurement at `moment` carries the stretch on. If not, the stretch is ended."""
        lateness = stretch.grid.closed - moment
        jitter = JITTER * self.tags.sample_time
        if moment > expected + self._reach or moment < previous - jitter or lateness > jitter + MAX_PATIENCE:
            self.interrupt("clock_jump", "the PLC's clock jumped. If this stays, synchronise it, for example by NTP.")
        elif lateness > jitter:
            self._patience = min(self._patience + lateness, MAX_PATIENCE)
            self.interrupt("late_data", "values arrived after their row was stored. Check the server's load.")
        return self._stretch is stretch

    @property
    def _reach(self) -> float:
        return JUMP_TICKS * self.tags.sample_time + self.latency

    def _close_ticks(self, stretch: _Stretch, until: float) -> None:
        sample_time = self.tags.sample_time
        until = min(until, *stretch.proven.values())
        while stretch.grid.is_over(until) and (self.tags.heartbeat or not stretch.grid.frozen):
            if not stretch.rows:
                stretch.origin = max(stretch.grid.cut - sample_time / 2, self._row_time + sample_time)
                self.problem = None
            self._row_time = stretch.origin + stretch.rows * sample_time
            changes, missed = stretch.grid.close_tick()
            self._emit_row(stretch, changes, missed=missed)
            stretch.rows += 1

    def _emit_row(self, stretch: _Stretch, changes: Sequence[Change], *, missed: bool) -> None:
        held, quality, tell_gains = stretch.held, Quality.GOOD, not stretch.rows
        stretch.still += 1
        for change in changes:
            held[change.role] = change.value
            if change.role in LIVE_SIGNALS:
                stretch.still = 0
            if change.role in self.tags.gains:
                tell_gains = True
            elif change.quality:
                quality |= change.quality
        if tell_gains and self.tags.gains:
            gains = {role: held[role] for role in self.tags.gains}
            namespaces, types = dict(self.identity.namespaces), self.identity.types(self.tags)
            self._emit(Gains(self.tags.name, self._row_time, gains, namespaces, types))
        u, y, auto = held.get("u", math.nan), held["y"], held.get("auto", 1.0)
        if math.isnan(feedforward := held.get("feedforward", 0.0)):
            u, feedforward = math.nan, 0.0
        if stretch.paused(stretch.grid.closed) if self.tags.heartbeat else stretch.still > STILL_TICKS:
            quality |= Quality.UNPROVEN
        if math.isnan(held.get("r", 0.0) + (u if self.tags.u else 0.0) + y + auto):
            quality |= Quality.BAD_VALUE
        if missed:
            u, y, quality = math.nan, math.nan, quality | Quality.MISSED_SCAN
        age = stretch.clock.age(stretch.grid.sampled_at, self._clock.monotonic())
        signals = held.get("r", math.nan), u, y, auto
        self._emit(Row(self.tags.name, self._row_time, *signals, quality, feedforward, self._clock.now() - age))


def _moment(
    sample: Sample, shift: float | None, lead: float, now: float, possible: tuple[float, float]
) -> tuple[float, Quality]:
    """The first of the source's, the server's and the arrival's times that can be true, by either clock."""
    earliest, latest = possible
    for stamp, quality in ((sample.source_time, Quality.GOOD), (sample.server_time, Quality.SERVER_TIME)):
        if stamp is None:
            continue
        if shift is None:
            return now, quality
        if lead and earliest <= stamp + shift - lead <= latest:
            return stamp + shift - lead, quality | Quality.ARRIVAL_TIME
        if earliest <= stamp + shift <= latest:
            return stamp + shift, quality
    return now, Quality.ARRIVAL_TIME


def _stamps(samples: Iterable[Sample], role: str) -> list[float]:
    """The timestamps of a tag's good values. A bad value is often stamped by another clock, the gateway's."""
    stamps = (s.source_time or s.server_time for s in samples if s.role == role and not math.isnan(s.value))
    return [stamp for stamp in stamps if stamp is not None]
