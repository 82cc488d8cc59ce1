"""Puts other loops' and signals' stored rows on one loop's rows. It reads no database, so a worker can run it.

No value ever moves to an earlier time: a signal that follows the loop would then seem to lead it, as a load does.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from vrft_agent.agent.loops.neighbours import Candidate
from vrft_agent.storage.arrays import signals_in, unpack_output, unpack_signals
from vrft_agent.tuning.terms.data import LARGEST_VALUE, Array
from vrft_agent.tuning.terms.member import Neighbour

# Seconds within which two times are those of one scan, apart only by rounding.
SAME_SCAN = 0.001
# Of its own sample times for which a value holds, when no other follows.
LONGEST_HOLD = 1.5
# From this many of its samples to each row, a signal is averaged. Picking one would alias its noise.
AVERAGED_FROM = 1.5
# The share of its own movement by which a neighbour's setpoint must differ from its measurement, to add anything.
DISTINCT_SETPOINT = 0.05


@dataclass(frozen=True)
class PackedBatch:
    """A batch as it is stored. By the host's clock its first row is at `start`, and the others are `period` apart."""

    start: float
    period: float
    samples: int
    row_size: int
    chunks: Sequence[bytes]
    fresh: bytes


@dataclass(frozen=True, eq=False)
class StoredLoads:
    """The packed batches behind some `candidates`, by source, and the host's `times` of the rows that they are for.

    With `sift`, a candidate is left out if it does not move, or is a setpoint that its measurement repeats.
    `neighbours` are the loops among the sources in which partners are to be sought.
    """

    times: Array
    candidates: Sequence[Candidate] = ()
    batches: Mapping[str, Sequence[PackedBatch]] = field(default_factory=dict)
    sift: bool = True
    neighbours: Sequence[str] = ()

    def on_rows(self) -> dict[str, Array]:
        """For `LoopData.loads`. This is the costly part."""
        return self._loads({})

    def with_neighbours(self) -> tuple[dict[str, Array], dict[str, Neighbour]]:
        """The loads, and the neighbours' signals."""
        neighbours = {name: _resampled(self.batches[name], self.times, output=True) for name in self.neighbours}
        return self._loads(neighbours), neighbours

    def _loads(self, at_hand: Mapping[str, Neighbour]) -> dict[str, Array]:
        loads = {}
        for source in dict.fromkeys(each.source for each in self.candidates):
            setpoint, _, measurement = at_hand.get(source) or _resampled(self.batches.get(source, ()), self.times)
            for each in (each for each in self.candidates if each.source == source):
                values = setpoint if each.setpoint else measurement
                repeated = each.setpoint and _spread(setpoint - measurement) < DISTINCT_SETPOINT * _spread(setpoint)
                if not self.sift or (_spread(values) > 0 and not repeated):
                    loads[each.name] = values
        return loads


def _spread(signal: Array) -> float:
    known = signal[np.isfinite(signal)]
    return float(np.std(known - known[:1])) if len(known) else 0.0


def _resampled(batches: Sequence[PackedBatch], times: Array, *, output: bool = False) -> Neighbour:
    """At each time the latest value, or the mean of all since the row before. Without `output`, u is all missing."""
    own_times, periods, signals = _joined(batches, output)
    steps = np.diff(times)
    spacing = float(np.median(steps[steps > 0])) if (steps > 0).any() else 0.0
    rows = np.flatnonzero(np.isfinite(times))
    stop = np.searchsorted(own_times, times[rows] + SAME_SCAN, side="right")
    rows, stop = rows[stop > 0], stop[stop > 0]
    current = times[rows] - own_times[stop - 1] < LONGEST_HOLD * periods[stop - 1]
    rows, stop = rows[current], stop[current]
    start = np.searchsorted(own_times, times[rows] + SAME_SCAN - spacing, side="right")
    averaged = (spacing >= AVERAGED_FROM * periods[stop - 1]) & (start < stop)

    def on_rows(signal: Array) -> Array:
        values = np.full(len(times), np.nan)
        values[rows] = signal[stop - 1]
        if averaged.any():
            values[rows[averaged]] = _means(signal, start[averaged], stop[averaged])
        return values

    return Neighbour(*map(on_rows, signals))


def _means(signal: Array, start: np.ndarray, stop: np.ndarray) -> Array:
    """Of the known values in each range. That of a constant is exactly that constant."""
    known = np.isfinite(signal)
    level = signal[known.argmax()]
    sums, counts = (np.concatenate([[0], np.cumsum(each)]) for each in (np.where(known, signal - level, 0), known))
    with np.errstate(invalid="ignore"):
        return np.asarray(level + (sums[stop] - sums[start]) / (counts[stop] - counts[start]))


def _joined(batches: Sequence[PackedBatch], output: bool) -> tuple[Array, Array, Neighbour]:
    """Each row's time and period, and its signals. Where batches overlap, the later one counts."""
    tables = [np.empty((0, 6))]
    end = np.inf
    for batch in sorted(batches, key=lambda batch: batch.start, reverse=True):
        times = batch.start + batch.period * np.arange(batch.samples)
        table = np.column_stack([times, np.full(batch.samples, batch.period), _unpacked(batch, output)])
        tables.append(table[times < end])
        end = batch.start
    times, periods, r, y, auto, u = np.concatenate(tables[::-1]).T
    acts = (auto == 1) & (np.abs(r) < LARGEST_VALUE)  # in manual a setpoint moves nothing
    u, y = (np.where(np.abs(x) < LARGEST_VALUE, x, np.nan) for x in (u, y))
    return times, periods, Neighbour(np.where(acts, r, np.nan), u, y)


def _unpacked(batch: PackedBatch, output: bool) -> Array:
    """A neighbour's damaged batch is a gap here, and gets its own verdict."""
    try:
        parts = [unpack_signals(chunk, batch.row_size) for chunk in batch.chunks]
        signals = np.concatenate([*parts, signals_in(batch.fresh, batch.row_size)]).reshape(batch.samples, 3)
        u = unpack_output(batch.chunks, batch.fresh, batch.row_size) if output else np.full(batch.samples, np.nan)
        return np.column_stack([signals, u])
    except ValueError:
        return np.full((batch.samples, 4), np.nan)
