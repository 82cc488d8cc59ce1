"""Measures the bump that each finished write made, once the rows around it are stored."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from sqlalchemy import select
from sqlalchemy.orm import Session, joinedload

from vrft_agent.agent.lifecycle.watches import note_bump
from vrft_agent.agent.loops.bumps import large_bump
from vrft_agent.agent.loops.live import LiveLoop, stored_pid
from vrft_agent.agent.loops.samples import join_batches
from vrft_agent.clock import Clock
from vrft_agent.connectors.opcua.events import same_gains
from vrft_agent.connectors.pid_forms.bump import output_bump
from vrft_agent.storage.database import Database
from vrft_agent.storage.models import Batch, Tuning, Write
from vrft_agent.storage.queries import newest
from vrft_agent.storage.samples import layout_of, read_latest_rows
from vrft_agent.tuning.terms.controller import Pid
from vrft_agent.tuning.watch.bump import ROWS_BEFORE, SLACK, measure_bump, scan_rows
from vrft_agent.tuning.watch.judgement import Bump

# A write passes through at most a tuning for each gain and attempt.
_MOST_TUNINGS = 30

UNMEASURED = select(Write.id, Write.loop).where(Write.unmeasured_id.is_not(None))


@dataclass(frozen=True)
class _LeadUp:
    """The `batches` up to a write's end, with their last `rows`. The first `old_rows` ran under the `old` gains.

    Then come the `rows_between` the two sets, and it takes `rows_after` more to show the bump.
    """

    batches: Sequence[Batch]
    rows: Mapping[int, bytes]
    old_rows: int
    rows_between: int
    old: Pid
    rows_after: int


class BumpMeter:
    """Reads the rows from before a write once, and those after it once there are enough."""

    def __init__(self, database: Database, clock: Clock) -> None:
        self._database, self._clock = database, clock
        self._waiting: dict[int, _LeadUp | None] = {}  # by write

    def look(self, loop: LiveLoop, write_id: int) -> None:
        with self._database.reading() as session:
            write = session.get_one(Write, write_id)
            landed = session.get_one(Tuning, write.unmeasured_id)
            if write_id not in self._waiting:
                self._waiting[write_id] = _lead_up(session, write, landed)
            lead_up = self._waiting[write_id]
            since = select(Batch).where(Batch.tuning_id == landed.id).order_by(Batch.id).limit(SLACK)
            after = session.scalars(since).all()
            if lead_up and _rows(after) < lead_up.rows_after and newest(session, Tuning, loop.name) is landed:
                return
            bump = _measure(session, loop, lead_up, after) if lead_up and after else None
        with self._database.writing() as session:
            note_bump(session, self._clock.now(), write_id, bump)
        del self._waiting[write_id]


def _lead_up(session: Session, write: Write, landed: Tuning) -> _LeadUp | None:
    earlier = select(Tuning).where(Tuning.loop == write.loop, Tuning.id < landed.id).order_by(Tuning.id.desc())
    tunings = session.scalars(earlier.limit(_MOST_TUNINGS)).all()
    start = next((tuning for tuning in tunings if same_gains(tuning.gains, write.old)), None)
    if not (start and (old := stored_pid(start.controller))):
        return None
    own = select(Batch).options(joinedload(Batch.tuning)).where(Batch.loop == write.loop).order_by(Batch.id.desc())
    before = session.scalars(own.where(Batch.tuning_id == start.id).limit(2)).all()
    between = session.scalars(own.where(Batch.tuning_id > start.id, Batch.tuning_id < landed.id)).all()
    counts = {batch: min(batch.samples, ROWS_BEFORE) for batch in before} | {batch: batch.samples for batch in between}
    rows = read_latest_rows(session, {batch.id: count * layout_of(batch).size for batch, count in counts.items()})
    outputs = join_batches(before, rows).u
    return _LeadUp(list(counts), rows, len(outputs), _rows(between), old, SLACK * scan_rows(outputs))


def _measure(session: Session, loop: LiveLoop, lead_up: _LeadUp, after: Sequence[Batch]) -> Bump | None:
    old, new, first, config = lead_up.old, stored_pid(after[0].tuning.controller), lead_up.old_rows, loop.config
    rows = read_latest_rows(session, {batch.id: batch.samples * layout_of(batch).size for batch in after})
    data = join_batches([*lead_up.batches, *after], {**lead_up.rows, **rows})
    if not new or data.r is None or not len(good := np.flatnonzero(np.isfinite(data.r + data.u + data.y)[:first])):
        return None
    added = 0.0 if data.feedforward is None else data.feedforward[good[-1]]
    r, y, u = (float(value) for value in (data.r[good[-1]], data.y[good[-1]], data.u[good[-1]] - added))
    return measure_bump(
        data,
        slice(first, first + lead_up.rows_between),
        (old, new),
        after[0].sample_time,
        config.output_limits,
        predicted=output_bump(config.gain_change, old, new, r=r, y=y, u=u),
        allowed=large_bump(config),
    )


def _rows(batches: Sequence[Batch]) -> int:
    return sum(batch.samples for batch in batches)
