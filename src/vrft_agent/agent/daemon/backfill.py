"""Starts each new loop and signal from its server's history, while it is already being collected live."""

import asyncio
import logging
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

from sqlalchemy import exists, select
from sqlalchemy.orm import Session

from vrft_agent.agent.config import Config
from vrft_agent.agent.daemon.chores import Chore
from vrft_agent.agent.daemon.tasks import choose_past, warm_up
from vrft_agent.agent.daemon.workers import Worker
from vrft_agent.agent.encoding.codec import controller_from_json
from vrft_agent.agent.loops.neighbours import candidates
from vrft_agent.agent.loops.signals import Collected, LiveSignal, history_of, tags_of
from vrft_agent.clock import Clock
from vrft_agent.connectors.opcua.events import Row
from vrft_agent.connectors.opcua.history import History
from vrft_agent.connectors.opcua.link import PlcLink
from vrft_agent.connectors.opcua.past_rows import held_rows
from vrft_agent.errors import VrftError
from vrft_agent.storage.database import Database
from vrft_agent.storage.models import Batch, Tuning
from vrft_agent.storage.samples import append_rows, gap_row, read_rows, remove_rows, row_layout

log = logging.getLogger(__name__)

MAX_ROWS = 100_000  # bounds the memory, and the time for which the server is kept busy
IN_HAND = 2  # loops of one PLC, of which only one is being read
LOOK_PERIOD = 1.0  # seconds
CHOICE_TIMEOUT = 300.0  # seconds


class Backfill:
    """`waiting` holds the loops and signals whose history has yet to be tried."""

    def __init__(
        self, database: Database, clock: Clock, link_of: Callable[[str], PlcLink], config: Callable[[], Config]
    ) -> None:
        self._database, self._clock, self._link_of, self._config = database, clock, link_of, config
        self.waiting: Mapping[str, Collected] = {}  # replaced whole, since other threads read it
        self._without_loads: Mapping[str, set[str]] = {}  # likewise: by loop that has been tried, its loads' sources
        self._worker: Worker | None = None
        self._working = asyncio.Lock()

    def held(self) -> set[str]:
        """The loops that must not be designed on yet, for want of their own history or that of their loads."""
        return {*self.waiting, *self._without_loads}

    def new_among(self, loops: Collection[Collected]) -> dict[str, Collected]:
        """Those that should wait. It reads the database."""
        with self._database.reading() as session:
            known = _with_batches(session, [loop.name for loop in loops])
        return {loop.name: loop for loop in loops if loop.name not in known and history_of(loop)}

    def drop(self, names: Collection[str]) -> None:
        self.waiting = {name: loop for name, loop in self.waiting.items() if name not in names}

    async def run(self) -> None:
        """Take the loops of each PLC in turn, once they give rows."""
        looking = Chore("history")
        tasks: dict[str, asyncio.Task[None]] = {}
        try:
            while True:
                tasks = {plc: task for plc, task in tasks.items() if not task.done()}
                with looking.attempt():
                    idle = {name: loop for name, loop in self.waiting.items() if loop.plc not in tasks}
                    ready = await asyncio.to_thread(self._ready, idle) if idle else []
                    for plc in {loop.plc for loop in ready}:
                        tasks[plc] = asyncio.create_task(self._fill([loop for loop in ready if loop.plc == plc]))
                    coming = {name for name, loop in self.waiting.items() if loop.plc in tasks}
                    self._without_loads = {name: loads for name, loads in self._without_loads.items() if loads & coming}
                if not tasks:
                    self._dismiss_worker()
                await asyncio.sleep(LOOK_PERIOD)
        finally:
            for task in tasks.values():
                task.cancel()
            self._dismiss_worker()

    def _dismiss_worker(self) -> None:
        if self._worker:
            self._worker.close()
            self._worker = None

    def _ready(self, loops: Mapping[str, Collected]) -> list[Collected]:
        with self._database.reading() as session:
            return [loops[name] for name in _with_batches(session, list(loops))]

    async def _fill(self, loops: Sequence[Collected]) -> None:
        """The loops of one PLC. The next one's history is read while the last one's is checked and stored."""
        queue, reading = iter(loops), asyncio.Lock()
        await asyncio.gather(*(self._take(queue, reading) for _ in range(IN_HAND)))

    async def _take(self, queue: Iterator[Collected], reading: asyncio.Lock) -> None:
        for loop in queue:
            with Chore("history", loop.name).attempt():
                try:
                    if self._waits(loop):
                        await self._fill_one(loop, reading)
                except VrftError as error:
                    log.info(f"Starts without history: {error}", extra={"event": "no_history", "loop": loop.name})
            if self._waits(loop):
                self._wait_for_loads(loop.name)
                self.drop([loop.name])

    def _wait_for_loads(self, name: str) -> None:
        config = self._config()
        if name in config.loops and (loads := self.waiting.keys() & {each.source for each in candidates(config, name)}):
            self._without_loads = {**self._without_loads, name: loads}

    def _waits(self, loop: Collected) -> bool:
        """Not any more, if a reload has removed it or changed its tags."""
        return self.waiting.get(loop.name) is loop

    async def _fill_one(self, loop: Collected, reading: asyncio.Lock) -> None:
        first, tuning = await asyncio.to_thread(self._first_batch, loop.name)
        if first.designed and not isinstance(loop, LiveSignal):  # a renamed loop
            return
        end = first.started_at - loop.sample_time
        start = end - min(history_of(loop), MAX_ROWS * loop.sample_time)
        async with reading:
            history = await self._link_of(loop.plc).history(loop.name, start, end) if self._waits(loop) else None
        if history is None:
            return
        rows = await self._rows(loop, tuning, history)
        if not rows:
            return
        if await asyncio.to_thread(self._store, loop, rows):
            message = f"Starts from {len(rows):,} samples of the server's history."
            log.info(message, extra={"event": "history", "loop": loop.name})

    async def _rows(self, loop: Collected, tuning: Tuning, history: History) -> list[Row | None]:
        if isinstance(loop, LiveSignal):
            return await asyncio.to_thread(held_rows, history, tags_of(loop))
        controller = controller_from_json(tuning.controller) if tuning.controller else None
        arguments: tuple[Any, ...] = (history, tags_of(loop), tuning.gains or {}, controller, loop.config.output_limits)
        async with self._working:
            worker = self._worker = self._worker or Worker(warm_up, lambda: None)
            return await asyncio.to_thread(worker.call, CHOICE_TIMEOUT, choose_past, *arguments)

    def _first_batch(self, name: str) -> tuple[Batch, Tuning]:
        with self._database.reading() as session:
            first = session.scalars(select(Batch).where(Batch.loop == name).order_by(Batch.id).limit(1)).one()
            return first, first.tuning

    def _store(self, loop: Collected, rows: Sequence[Row | None]) -> bool:
        with self._database.writing() as session:
            if waits := self._waits(loop):
                store_past(session, self._clock.now(), loop, rows)
            return waits


def _with_batches(session: Session, names: Sequence[str]) -> set[str]:
    """One look in the index for each, where a DISTINCT would read every batch."""
    tuned = select(Tuning.loop).where(Tuning.loop.in_(names), exists().where(Batch.loop == Tuning.loop))
    return set(session.scalars(tuned))


def store_past(session: Session, now: float, loop: Collected, rows: Sequence[Row | None]) -> None:
    """Put the rows before the loop's live batches. Ids give the order of batches, so those are filed anew after."""
    live = session.scalars(select(Batch).where(Batch.loop == loop.name).order_by(Batch.id)).all()
    live_rows = read_rows(session, [batch.id for batch in live])
    copies = [{key: getattr(batch, key) for key in Batch.__table__.columns.keys() if key != "id"} for batch in live]  # noqa: SIM118
    remove_rows(session, list(live_rows))
    for batch in reversed(live):
        session.delete(batch)
        session.flush()

    def file(batch: Batch, data: bytes) -> int:
        session.add(batch)
        session.flush()
        append_rows(session, {batch.id: data})
        return batch.id

    layout, size, previous = row_layout(loop.has_feedforward), loop.batch_samples, None
    origin = next(row.time - at * loop.sample_time for at, row in enumerate(rows) if row)
    for stop in reversed(range(len(rows), 0, -size)):  # the oldest is the short one
        start = max(stop - size, 0)
        packed = [
            layout.pack(row.r, row.u, row.y, row.auto, row.quality, *[row.feedforward] * loop.has_feedforward)
            if row
            else gap_row(layout)
            for row in rows[start:stop]
        ]
        own = {"follows_id": previous, "started_at": origin + start * loop.sample_time, "samples": len(packed)}
        own |= {"first_drift": 0.0, "last_drift": 0.0}
        previous = file(
            Batch(**copies[0] | own | {"closed_at": now, "close_reason": "history", "gain_keys": None}),
            b"".join(packed),
        )
    new_ids: dict[int | None, int] = {}
    for (old_id, data), copy in zip(live_rows.items(), copies, strict=True):
        new_ids[old_id] = file(Batch(**copy | {"follows_id": new_ids.get(copy["follows_id"])}), data)
