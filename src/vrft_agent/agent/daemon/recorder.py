"""Files ticks into batches, and gain changes between them, in the order in which they happened."""

import math
import struct
import zlib
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field

from sqlalchemy import select, update
from sqlalchemy.orm import Session

from vrft_agent.agent.daemon.inbox import Tick
from vrft_agent.agent.lifecycle.readings import note_reading
from vrft_agent.agent.lifecycle.schedules import follow_schedules
from vrft_agent.agent.lifecycle.tunings import note_gain_tags
from vrft_agent.agent.loops.live import LiveLoop
from vrft_agent.agent.loops.signals import Collected, LiveSignal
from vrft_agent.connectors.opcua.events import Gains
from vrft_agent.storage.bulk import add_samples, fetch
from vrft_agent.storage.models import Batch, Tuning
from vrft_agent.storage.queries import newest
from vrft_agent.storage.samples import append_rows, gap_row, layout_of, pack_batch

# A site with more loops than this staggers its batches. Fewer are all designed within a minute or two.
STAGGER_FROM = 100
SHORTEST_SHARE = 0.1  # of `batch_samples`, for a batch that is cut short to that end
# Seconds by which a batch's drift must change to be noted. Less is the jitter of the messages' arrivals.
LEAST_DRIFT = 0.25

# Thousands of batches grow every second, and as mapped objects they would cost more than collecting their rows.
_OPEN = select(
    *(Batch.loop, Batch.id, Batch.tuning_id, Batch.follows_id, Batch.feedforward, Batch.gain_keys),
    *(Batch.started_at, Batch.last_drift, Batch.samples),
).where(Batch.closed_at.is_(None))


@dataclass(slots=True)
class _Filling:
    """An open batch, with the `rows` that are being added to it. `samples` counts those too."""

    id: int
    tuning_id: int
    follows_id: int | None
    feedforward: bool
    gain_keys: str | None
    started_at: float
    drift: float
    samples: int = 0
    rows: bytearray = field(default_factory=bytearray)


def record_items(session: Session, now: float, loops: Mapping[str, Collected], items: Iterable[Tick | Gains]) -> int:
    """Store the items, and return how many they were.

    Nothing is remembered between calls, so after a failed commit the same ones can come again.
    """
    batches = {name: _Filling(*fields) for name, *fields in fetch(session, _OPEN)}
    grown: dict[int, _Filling] = {}
    scheduled: dict[int, dict[str, float]] = {}  # by tuning, the latest of the gains that are only signals
    stored = 0
    for item in items:
        loop, batch = loops[item.loop], batches.get(item.loop)
        if isinstance(item, Gains) and batch and batch.gain_keys and not item.types:
            scheduled[batch.tuning_id] = dict(item.values)
        elif isinstance(item, Gains) and isinstance(loop, LiveLoop):
            follow_schedules(session, now, scheduled)
            scheduled.clear()
            note_reading(session, now, loop, item)
            if loop.name in batches and not session.execute(_OPEN.where(Batch.loop == loop.name)).first():
                del batches[loop.name]
        elif isinstance(item, Tick):
            batch = _add_tick(session, now, loops, batches, item)
            grown[batch.id] = batch
        stored += 1
    follow_schedules(session, now, scheduled)
    _store_rows(session, grown.values())
    return stored


def _store_rows(session: Session, batches: Collection[_Filling]) -> None:
    add_samples(session, {each.id: len(each.rows) // layout_of(each).size for each in batches})
    append_rows(session, {each.id: bytes(each.rows) for each in batches})


def _add_tick(
    session: Session, now: float, loops: Mapping[str, Collected], batches: dict[str, _Filling], tick: Tick
) -> _Filling:
    """Returns the batch that took it. `batches` are the open ones, by loop."""
    loop, batch, data = loops[tick.loop], batches.get(tick.loop), b""
    if batch and tick.gap:
        if 0 < tick.missing < _full_size(batch, loop, len(loops)) - batch.samples:
            data = gap_row(layout_of(batch)) * tick.missing
        else:
            _close_batch(session, now, loop, batch, tick.gap)
            batch = None
    if batch is None:
        batch = batches[loop.name] = _open_batch(session, now, loop, tick)
    data += tick.data
    if batch.gain_keys:
        gains = [(tick.gains or {}).get(key, math.nan) for key in batch.gain_keys.split(",")]
        data += struct.pack(f"<{len(gains)}d", *gains)
    batch.rows += data
    batch.samples += len(data) // layout_of(batch).size
    drift = _drift(tick, batch.started_at + (batch.samples - 1) * loop.sample_time, batch.drift)
    if drift != batch.drift:
        batch.drift = drift
        session.execute(update(Batch).where(Batch.id == batch.id).values(last_drift=drift))
    if batch.samples >= _full_size(batch, loop, len(loops)):
        _close_batch(session, now, loop, batches.pop(loop.name), "full")
    return batch


def _drift(tick: Tick, counted: float, known: float) -> float:
    """The seconds by which the host's clock is ahead of the tick's `counted` time."""
    drift = known if tick.host_time is None else tick.host_time - counted
    return drift if abs(drift - known) > LEAST_DRIFT else known


def _full_size(batch: _Filling, loop: Collected, loops: int) -> int:
    """Loops that start together would close their batches together for ever, so each one's first has its own size."""
    if batch.follows_id or loops <= STAGGER_FROM:
        return loop.batch_samples
    phase = zlib.crc32(loop.name.encode()) / 2**32
    return round(loop.batch_samples * (1 - (1 - SHORTEST_SHARE) * phase))


def _open_batch(session: Session, now: float, loop: Collected, first: Tick) -> _Filling:
    tuning = newest(session, Tuning, loop.name)
    if isinstance(loop, LiveSignal):
        if not (tuning and tuning.wiring == loop.wiring):
            session.add(tuning := Tuning(loop=loop.name, since=now, gains={}, wiring=loop.wiring))
            session.flush()
    elif tuning and tuning.scheduled_at and first.gains:
        note_gain_tags(session, now, loop, first.gains)  # which ends a schedule that has lapsed
        tuning = newest(session, Tuning, loop.name)
    latest = select(Batch.id, Batch.last_drift).where(Batch.loop == loop.name).order_by(Batch.id.desc()).limit(1)
    previous, drift = (None if first.gap else session.execute(latest).first()) or (None, 0.0)
    drift = _drift(first, first.time, drift)
    batch = Batch(
        loop=loop.name,
        tuning_id=tuning and tuning.id,
        follows_id=previous,
        started_at=first.time,
        sample_time=loop.sample_time,
        first_drift=drift,
        last_drift=drift,
        samples=0,
        designed=isinstance(loop, LiveSignal),
        feedforward=loop.has_feedforward,
        gain_keys=",".join(tuning.gains) if tuning and tuning.scheduled_at else None,
    )
    session.add(batch)
    session.flush()
    session.expunge(batch)  # its count of samples is about to be out of date
    return _Filling(batch.id, batch.tuning_id, previous, batch.feedforward, batch.gain_keys, first.time, drift)


def _close_batch(session: Session, now: float, loop: Collected, batch: _Filling, reason: str) -> None:
    session.execute(update(Batch).where(Batch.id == batch.id).values(closed_at=now, close_reason=reason))
    if isinstance(loop, LiveSignal):  # a loop's batch is packed after its design
        _store_rows(session, [batch])
        batch.rows.clear()
        pack_batch(session, session.get_one(Batch, batch.id))
