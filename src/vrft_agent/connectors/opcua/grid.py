"""Cuts a loop's changes into ticks, so that the tags written in one scan of the PLC land in one row.

A grid with a fixed phase would sooner or later cut through the scans, and jitter would then repeat and skip samples
at random. So where the measurement changes once a tick, the cuts follow the scans and stay half-way between them.
The output may be stamped by another clock, at any phase of the tick. The cuts keep clear of it too, so that it stays a
whole number of rows from its measurement, which screening can find and undo.
Where the measurement changes more often or at no fixed rate, the grid stands still and a row is the state at its cut.
"""

from bisect import bisect_right, insort
from operator import attrgetter
from typing import NamedTuple

from vrft_agent.connectors.opcua.events import Quality

# Times below are in ticks.
PULL = 0.4  # the share of a scan's distance from the middle of its tick by which the next cut moves
MAX_PULL = 0.15  # the most that one cut moves, and so the largest error of the scan period that the grid follows
PHASE_MEMORY = 8  # scans over which the output's phase is averaged
EARLIEST_OUTPUT = -0.45  # from its measurement; one half-way between two was computed from the earlier
FURTHEST_OUTPUT = 0.65  # from its measurement, before it is paired anew; well over a half, lest jitter flip the pair
RHYTHM_TOLERANCE = 0.18  # changes this near a whole number of ticks apart are in rhythm; by chance about 1 in 3 are
RHYTHM_MEMORY = 20  # changes over which the share in rhythm is averaged
IN_RHYTHM = 0.5  # the share above which the measurement is taken to change once a scan
RESTLESS = 50  # ticks in a row in which u and y both changed, after which a tick without either is no coincidence
EARLY_MISSES = 4  # ticks without either that are taken for missed scans before so many have passed
MAX_MISSED = 3  # ticks; signals that rest for longer may really be at rest
SETTLED = 1e-6  # of the measurement, a few float32 roundings: the last step of a noiseless loop that comes to rest
LOOK_AHEAD = 200  # changes searched for a burst; bounds the work for one tick


class Change(NamedTuple):
    time: float
    role: str
    value: float
    quality: Quality


_time = attrgetter("time")


class Grid:
    """Takes changes in any order, and gives them back tick by tick. `cut` is the end of the open tick."""

    def __init__(self, sample_time: float, start: float) -> None:
        self.sample_time = sample_time
        self.cut = start + sample_time
        self.closed = float("-inf")
        self.pending: list[Change] = []
        self._last_scan: float | None = None
        self._rhythm = IN_RHYTHM + 0.1
        self._aligned = False
        self._ticks = 0
        self._restless = 0
        self._level = 0.0
        self._abrupt = False
        self._pulled = 0.0
        self._output_phase = 0.0

    @property
    def period(self) -> float:
        """The mean length of a tick so far, which is the PLC's true scan period where the grid follows it."""
        return self.sample_time + self._pulled / max(self._ticks, 1)

    @property
    def sampled_at(self) -> float:
        """When the last closed tick's values held: at its scan where the cuts follow those, else only at its end."""
        return self.closed - self.sample_time / 2 * (self._rhythm > IN_RHYTHM)

    @property
    def frozen(self) -> bool:
        """Whether signals that moved in every tick have both stopped dead, which no running loop's do."""
        return self._abrupt and self._restless >= RESTLESS and not self._moves_again

    def is_over(self, until: float) -> bool:
        """Whether the open tick has ended. One that may be an early missed scan waits for the next scan."""
        if self._restless < RESTLESS and self._restless_so_far(self._ticks) and not self._moves_again:
            until -= MAX_MISSED * self.sample_time
        return self.cut <= until

    def _restless_so_far(self, ticks: int) -> bool:
        """A new grid cannot know yet. It gives up a few rows of signals that do rest, sooner than keep a repeat."""
        return self._restless > 0 and ticks - self._restless < EARLY_MISSES

    @property
    def _moves_again(self) -> bool:
        return any(change.role in ("u", "y") for change in self.pending)

    def add(self, change: Change) -> None:
        insort(self.pending, change, key=_time)
        if change.role in ("u", "y") and not self._aligned:
            self._align(change.time)
        if change.role == "y":
            self._note_scan(change.time)

    def close_tick(self) -> tuple[list[Change], bool]:
        """The changes of the open tick, oldest first, and whether the server missed its scan.

        Call it once nothing more can arrive for the time up to `cut`.
        """
        count = bisect_right(self.pending, self.cut, key=_time)
        scans = [change.time for change in self.pending[:count] if change.role == "y"]
        pull = 0.0
        if self._rhythm > IN_RHYTHM and len(scans) == 1:
            limit = MAX_PULL * self.sample_time
            middle = self._middle(scans[0], self.pending[:count])
            pull = max(-limit, min(limit, PULL * (middle + self.sample_time / 2 - self.cut)))
        elif self._rhythm > IN_RHYTHM and not scans:
            count = max(count, self._overdue_scan())
        changes, self.pending = self.pending[:count], self.pending[count:]
        self.closed = self.cut
        self.cut += self.sample_time + pull
        self._ticks += 1
        self._pulled += pull
        return changes, self._missed({change.role: change.value for change in changes})

    def _middle(self, scan: float, changes: list[Change]) -> float:
        """Half-way from the measurement at `scan` to where its output usually is."""
        if outputs := [change.time for change in changes if change.role == "u"]:
            off = (outputs[-1] - scan) / self.sample_time - self._output_phase
            self._output_phase += ((off - EARLIEST_OUTPUT) % 1 + EARLIEST_OUTPUT) / PHASE_MEMORY
            if abs(self._output_phase) > FURTHEST_OUTPUT:
                self._output_phase -= round(self._output_phase)
        return scan + self._output_phase * self.sample_time / 2

    def _missed(self, changed: dict[str, float]) -> bool:
        """Noisy signals that stand still together, from one tick to the next or only for a moment, were not scanned."""
        if "u" in changed and "y" in changed:
            self._abrupt = abs(changed["y"] - self._level) > SETTLED * abs(self._level)
            self._restless, self._level = self._restless + 1, changed["y"]
            return False
        resumes = bool(self.pending) and self.pending[0].time <= self.closed + MAX_MISSED * self.sample_time
        still = "u" not in changed and "y" not in changed
        if still and self._restless >= RESTLESS and (resumes or (self._abrupt and self._moves_again)):
            return True
        if still and resumes and self._restless_so_far(self._ticks - 1):
            return True
        self._restless = 0
        return False

    def _align(self, scan: float) -> None:
        """Put the first scan that is seen in the middle of its tick."""
        self._aligned = True
        if self._ticks:
            self.cut += (scan - self.cut) % self.sample_time - self.sample_time / 2
        else:
            self.cut = scan + self.sample_time / 2

    def _note_scan(self, time: float) -> None:
        if self._last_scan is not None:
            ticks = (time - self._last_scan) / self.sample_time
            if ticks > RHYTHM_TOLERANCE or self._rhythm <= IN_RHYTHM or not self._in_burst(time):
                hit = abs(ticks - max(round(ticks), 1)) < RHYTHM_TOLERANCE
                self._rhythm += (hit - self._rhythm) / RHYTHM_MEMORY
        self._last_scan = time

    def _in_burst(self, time: float) -> bool:
        """Whether the open ticks up to `time` have room for every scan, as when a held-up PLC catches up."""
        scans = sum(change.role == "y" for change in self.pending[-LOOK_AHEAD:])
        return scans <= (time - self.cut) / self.sample_time + 2

    def _overdue_scan(self) -> int:
        """How many pending changes belong to this empty tick.

        A scan that ran late shares a later tick with its successor. Where the ticks ahead hold more scans than there
        are ticks, the first of them is therefore this tick's.
        """
        ahead = self.pending[:LOOK_AHEAD]
        scans = [index for index, change in enumerate(ahead) if change.role == "y"]
        if not any(ahead[index].time <= self.cut + n * self.sample_time for n, index in enumerate(scans)):
            return 0
        first, second = scans[:2]
        count = bisect_right(ahead, (ahead[first].time + ahead[second].time) / 2, first + 1, second, key=_time)
        outputs = [index for index in range(second) if ahead[index].role == "u"]
        if outputs and outputs[0] > first:
            return max(count, outputs[0] + 1)
        return min([count, *(index for index in outputs if index > first)])
